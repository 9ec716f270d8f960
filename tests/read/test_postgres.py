"""The cursors of psycopg, on a real PostgreSQL."""

import glob
import os
import shutil
import socket
import subprocess
import tempfile
from decimal import Decimal

import numpy as np
import pandas as pd
import psycopg
import pytest
import statsmodels.formula.api as smf
from psycopg import rows

import iboss_stream as ib

i = np.arange(2500)
FRAME = pd.DataFrame({"x": i * i % 97, "g": i % 3, "y": 30 * (i * i % 97) + 100 * (i % 3) + i % 11 / 4})
TABLE = """
create table t as select
    (i * i % 97)::numeric as x,
    30 * (i * i % 97) + 100 * (i % 3) + i % 11 / 4.0 as y,
    round(i % 3 / 10.0, 1 + i % 2) as decimals,
    (i % 3 / 10.0)::real as single,
    1152921504606846976 + i % 3 as long_id,
    int4send(i % 3) as bytes,
    md5((i % 3)::text)::uuid as uuid,
    date '2024-01-01' + i % 3 as day,
    make_interval(secs => i * i % 97) as wait,
    jsonb_build_object('tags', array[i]) as unused
from generate_series(0, 2499) as i order by i
"""


@pytest.fixture(scope="module")
def connection():
    initdb = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    if initdb is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root

    def run(program, *arguments):
        command = [os.path.join(os.path.dirname(initdb), program), "-D", folder, *arguments]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL, timeout=120)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders are closed to other users
        if user:
            shutil.chown(folder, user)
        run("initdb", "--auth=trust", "--username=tester", "--no-sync", "--locale=C", "--encoding=UTF8")
        run("pg_ctl", "start", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F")
        try:
            with psycopg.connect(host="127.0.0.1", port=port, user="tester", dbname="postgres") as opened:
                opened.execute(TABLE)
                yield opened
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.mark.parametrize("name", ["", "on_the_server"])
@pytest.mark.parametrize("row_factory", [rows.tuple_row, rows.dict_row, rows.namedtuple_row])
def test_every_kind_of_cursor_gives_the_fit_of_statsmodels(connection, name, row_factory):
    with connection.cursor(name, row_factory=row_factory) as cursor:
        est = ib.fit(cursor.execute("select unused, y, x from t"), target="y")
    assert [est.intercept, *est.coef] == pytest.approx(smf.ols("y ~ x", FRAME).fit().params.tolist())


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("label", ["decimals", "single", "long_id", "bytes", "uuid", "day"])
def test_each_type_of_label_has_its_levels_and_is_predicted_from_fetched_rows(connection, label, binary):
    cursor = connection.cursor(row_factory=rows.namedtuple_row, binary=binary)
    est = ib.fit(cursor.execute("select * from t"), formula=f"y ~ x | {label}")
    expected = smf.ols("y ~ x + C(g)", FRAME).fit().fittedvalues[:6]
    np.testing.assert_allclose(est.predict(cursor.execute("select * from t limit 6").fetchall()), expected)
    if label in ("decimals", "single"):
        new = [{"x": 1, label: cell} for cell in (0.1, Decimal("0.100"))]
        np.testing.assert_allclose(est.predict(new), expected[1])


def test_intervals_and_money_are_numbers(connection):
    est = ib.fit(connection.execute("select wait, y::money as y from t"), features=["wait"], target="y")
    assert (est.n, est.coef) == (2500, pytest.approx([smf.ols("y ~ x", FRAME).fit().params["x"]]))
