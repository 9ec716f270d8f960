"""Against a real cluster of two worker processes on loopback, and against a single pass."""

import json
import os
import re
import socket
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster

import iboss_stream as ib
from iboss_stream.dask import select, select_files
from iboss_stream.study import simulate
from tests import test_half_life, trials
from tests.datasets import diamonds
from tests.inference.test_absorbed import assert_equal_to, sales, with_dummies
from tests.oracle import jackknife
from tests.split import support

X, Y = next(simulate(4, 20_000, p=3))
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "note": "text", "c": X[:, 2], "y": Y})


@pytest.fixture(scope="module")
def client():
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def silent_address():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(scope="module")
def big_file(tmp_path_factory):
    """Large enough to be shared out by row groups, with one gap late in the file."""
    path = tmp_path_factory.mktemp("big") / "big.parquet"
    X, y = next(simulate(3, 400_000, p=3, batch_size=400_000))
    X[333_333, 1] = np.nan
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_parquet(path, row_group_size=30_000)
    return path


def one_pass(*data, **options):
    selector = ib.Selector(k=60, **options)
    selector.consume(data if len(data) > 1 else data[0])
    return selector


def rows_of(selector):
    sub = selector.subdata()
    return sorted(zip(sub.heap, sub.X.tolist(), sub.y, strict=True))


def assert_same(found, expected):
    assert (found.n, found.skipped, found.features) == (expected.n, expected.skipped, expected.features)
    assert rows_of(found) == rows_of(expected)
    assert found.estimate("iboss").intercept == pytest.approx(expected.estimate("iboss").intercept, rel=1e-9)


def origins(selector):
    sub = selector.subdata()
    found = (re.fullmatch(r"(.+), row (\d+)", sub.origin(row)) for row in range(len(sub)))
    return [(match[1], int(match[2]) - 1, y) for match, y in zip(found, sub.y, strict=True)]


def test_a_frame_with_empty_partitions_gives_the_rows_of_one_pass(client):
    frame = dd.from_pandas(TABLE.assign(i=range(len(TABLE))), npartitions=20)
    kept = frame[(frame.i >= 3000) & ~frame.i.between(7000, 9999)].drop(columns="i")
    found = select(kept, target="y", k=60, scheduler=client)
    assert_same(found, one_pass(kept.compute(), target="y"))
    assert list(found.estimate().to_dict()["left_out"]) == ["note"]


def test_levels_that_partitions_find_give_the_fit_of_statsmodels(client, tmp_path):
    formula = "price ~ carat * C(cut) + C(color)"
    rows = diamonds().sort_values("cut", ascending=False, ignore_index=True)[::10]
    expected = smf.ols(formula, rows).fit().params
    for cut, part in rows.groupby("cut"):
        part.to_csv(tmp_path / f"{cut}.csv", index=False)
    frame = dd.from_pandas(rows, npartitions=6)
    for found in (
        select(frame, formula=formula, k=20, scheduler=client),
        select_files(tmp_path, formula=formula, scheduler=client),
    ):
        assert found.features == ib.fit(rows, formula=formula).features
        np.testing.assert_allclose(found.estimate().coef, expected[found.features], rtol=1e-8)


def test_robust_errors_see_the_partitions_in_their_order(client):
    X, y = trials.stream("AR(1)", 8192, 2, np.random.default_rng(0))
    found = select(da.from_array(X, (256, 2)), da.from_array(y, 256), k=60, scheduler=client)
    _, cov = jackknife(X, y, np.arange(8192) // 512)
    # The partitions might also have run side by side, which can only widen an error.
    assert (found.estimate().stderr > 0.999 * np.sqrt(np.diag(cov)[1:])).all()


@pytest.mark.parametrize("cluster", [None, ["store", "day^kind"], "_row"])
def test_errors_on_a_panel_are_those_of_one_stream(client, cluster):
    frame = sales(4096)  # so that the partitions end where blocks do
    options = {"formula": "y ~ a + b | store^kind", "cluster": cluster}
    found = select(dd.from_pandas(frame, npartitions=4), **options, scheduler=client)
    np.testing.assert_allclose(found.estimate().stderr, ib.fit(frame, **options).stderr)


def test_absorbed_effects_and_clusters_span_the_partitions(client):
    frame = sales()
    options = {"formula": "y ~ a + b | store + hour", "cluster": "day"}
    found = select(dd.from_pandas(frame, npartitions=5), **options, scheduler=client)
    assert_equal_to(found.estimate("refined"), with_dummies(frame, ["store", "hour"], cluster="day"))


def test_origins_lead_back_to_the_rows_of_a_parquet_frame(client, tmp_path):
    dd.from_pandas(TABLE, npartitions=12).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    found = select(frame, features=["a"], target="y", k=60, scheduler=client)
    parts = [
        part.y.to_numpy()
        for part in map(pd.read_parquet, (tmp_path / f"part.{i}.parquet" for i in range(12)))
    ]
    assert all(parts[int(place.split()[1])][row] == y for place, row, y in origins(found))


@pytest.mark.parametrize("method", ["tasks", "p2p"])
def test_a_frame_can_come_out_of_a_shuffle(client, method):
    frame = dd.from_pandas(TABLE, npartitions=4).sort_values("b", shuffle_method=method)
    assert_same(select(frame, target="y", k=60, scheduler=client), one_pass(TABLE, target="y"))


def test_a_persisted_frame_is_read_where_it_is(client):
    frame = client.persist(dd.from_pandas(TABLE, npartitions=4))
    assert_same(select(frame, target="y", k=60, scheduler=client), one_pass(TABLE, target="y"))


def test_a_series_can_be_the_response():
    frame = dd.from_pandas(TABLE.rename(columns={"y": "price"}), npartitions=3)
    assert select(frame.a, frame.price).features == ["a"]
    found = select(frame[["a", "b", "c"]], frame.price, k=60)
    assert found.target == "price"
    assert_same(found, one_pass(TABLE, target="y"))


def test_an_array_of_unknown_chunk_sizes_gives_the_rows_of_one_pass(client):
    A, y = da.from_array(X, chunks=(1000, 2)), da.from_array(Y, chunks=1000)
    keep = (Y > 2) & (np.arange(len(Y)) >= 2000)
    mask = da.from_array(keep, chunks=1000)
    assert np.isnan(A[mask].shape[0])
    assert_same(select(A[mask], y[mask], k=60, scheduler=client), one_pass(X[keep], Y[keep]))


@pytest.mark.parametrize("target", [1, -3])
def test_an_array_can_hold_its_target(target):
    found = select(da.from_array(np.insert(X, 1, Y, axis=1), chunks=(3000, 2)), target=target, k=60)
    assert_same(found, one_pass(X, Y))
    np.testing.assert_array_equal(X[found.subdata().position], found.subdata().X)


def test_a_named_array_equals_one_pass_even_in_its_ties_and_its_sample():
    tied = X.round()
    found = select(da.from_array(tied, chunks=(1700, 3)), da.from_array(Y, chunks=999), k=60, stream="s")
    expected = one_pass(tied, Y, stream="s")
    assert found.position == len(Y)
    for rows in (ib.Selector.subdata, ib.Selector.sample):
        np.testing.assert_array_equal(rows(found).position, rows(expected).position)


def test_the_state_is_the_same_under_any_scheduling_even_with_ties(client):
    frame = dd.from_pandas(TABLE.round(), npartitions=19)
    schedulers = (client, client.cluster, client.scheduler.address, "threads", "synchronous", None)
    assert len({select(frame, target="y", k=60, scheduler=s).to_bytes() for s in schedulers}) == 1


def test_a_worker_killed_in_mid_run_loses_no_row_and_repeats_none(client, tmp_path):
    table = TABLE

    def load(number):
        (tmp_path / f"{number}-{os.getpid()}.read").touch()
        if len(list(tmp_path.glob(f"*-{os.getpid()}.read"))) == 5:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return table[number * 1000 : (number + 1) * 1000]

    found = select(dd.from_map(load, range(20), meta=TABLE[:0]), target="y", k=60, scheduler=client)
    assert (tmp_path / "killed").exists() and len(list(tmp_path.glob("*.read"))) > 20
    assert_same(found, one_pass(TABLE, target="y"))
    client.wait_for_workers(2, timeout=60)


@pytest.mark.parametrize("kind", ["frame", "array"])
def test_only_states_cross_the_network(client, kind):
    def received():
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return {key: size for log in logs.values() for entry in log for key, size in entry["keys"].items()}

    A = da.random.default_rng(0).normal(size=(2_000_000, 4), chunks=(100_000, 4))
    before = received()
    select(A if kind == "array" else dd.from_dask_array(A), target=3, k=60, scheduler=client)
    sizes = [size for key, size in received().items() if key not in before]
    assert sizes and max(sizes) < 20_000


def test_the_options_of_a_selector_reach_every_partition():
    table = TABLE.assign(note=np.where(TABLE.c > 1, "high", "low"))
    options = {"formula": "y ~ a + log(b) + C(note, levels=['low', 'high'])", "full": True}
    options["bounds"] = {"a": (None, 5)}
    found, expected = (
        select(dd.from_pandas(table, npartitions=5), k=60, **options),
        one_pass(table, **options),
    )
    assert found.skipped == expected.skipped and len(found.skipped) == 2
    np.testing.assert_allclose(found.estimate("full").coef, expected.estimate("full").coef)


def test_results_for_different_data_merge_and_the_same_data_are_refused():
    first, second = (
        select(dd.from_pandas(half, npartitions=3), target="y", k=60) for half in (TABLE[:9000], TABLE[9000:])
    )
    assert_same(first + second, one_pass(TABLE, target="y"))
    with pytest.raises(ib.MergeError, match="count twice"):
        first + first


def test_an_error_on_a_worker_names_the_partition_and_the_row(client):
    frame = dd.from_pandas(TABLE.assign(b=TABLE.b.mask(TABLE.index == 10_004)), npartitions=4)
    with pytest.raises(ib.InputError, match="'b' at partition 2, row 5"):
        select(frame, target="y", on_invalid="raise", scheduler=client)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frame, A: select(TABLE, target="y"), "takes a Dask frame or array"),
        (lambda frame, A: select(frame, target="Y"), "did you mean 'y'"),
        (lambda frame, A: select(frame, target="y", kk=3), "unknown option 'kk'"),
        (lambda frame, A: select(frame[["note", "y"]], target="y"), "no numeric column"),
        (lambda frame, A: select(frame, Y), "y must be a Dask series"),
        (lambda frame, A: select(frame, target="y", scheduler=2), "scheduler must be"),
        (lambda frame, A: select(A), "pass y"),
        (lambda frame, A: select(A, target=3), "one of the array's 3 columns"),
        (lambda frame, A: select(A, Y[1:]), "one value for each row"),
        (lambda frame, A: select(A[A[:, 0] > 0], Y), "compute_chunk_sizes"),
        (lambda frame, A: select(A, Y, features=["a"]), "3 columns, but there are 1"),
        (lambda frame, A: select_files("-", target="y"), "cannot read standard input"),
    ],
)
def test_a_mistake_is_explained(call, message):
    with pytest.raises(ib.IBOSSError, match=message):
        call(dd.from_pandas(TABLE, npartitions=2), da.from_array(X, chunks=(5000, 3)))


def test_files_of_all_kinds_agree_on_the_features_of_the_first_with_rows(client, tmp_path):
    (tmp_path / "0.csv").touch()
    TABLE[:0].to_csv(tmp_path / "1.csv", index=False)
    TABLE[:5000].to_csv(tmp_path / "2.csv.gz", index=False)
    TABLE[5000:9000].iloc[:, ::-1].assign(late=1.0).to_parquet(tmp_path / "3.parquet")
    TABLE[9000:].assign(note=7).to_json(tmp_path / "4.jsonl", orient="records", lines=True)
    found, expected = (
        select_files(tmp_path, target="y", k=60, scheduler=client),
        one_pass(tmp_path, target="y"),
    )
    assert_same(found, expected)
    assert sorted(origins(found)) == sorted(origins(expected))
    assert sorted(found.estimate().to_dict()["left_out"]) == ["late", "note"]
    assert any("0.csv: is empty" in warning for warning in found.estimate().warnings)


def test_one_parquet_file_keeps_both_workers_busy_and_its_row_numbers(client, big_file):
    def tasks():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    before = tasks()
    found = select_files(big_file, features=list("abc"), target="y", k=60, scheduler=client)
    assert [count > before[worker] for worker, count in tasks().items()] == [True, True]
    expected = one_pass(big_file, target="y")
    assert_same(found, expected)
    assert origins(found) == origins(expected)
    assert "big.parquet, row 333334" in found.estimate().warnings[0]


def test_a_damaged_row_group_names_its_file(big_file, tmp_path):
    data = bytearray(big_file.read_bytes())
    data[len(data) // 2 : len(data) * 3 // 4] = bytes(len(data) * 3 // 4 - len(data) // 2)
    (tmp_path / "damaged.parquet").write_bytes(data)
    with pytest.raises(ib.InputError, match=r"damaged\.parquet is not a readable Parquet file"):
        select_files(tmp_path, target="y")


def test_the_command_reads_relative_paths_with_read_options_on_the_cluster(client, tmp_path):
    for name, half in (("a.csv", TABLE[:9000]), ("b.csv", TABLE[9000:])):
        half.assign(a=half.a.mask(half.index % 9000 == 0, -9999)).to_csv(tmp_path / name, index=False)
    flags = f"fit a.csv b.csv --target y --k 60 --missing -9999 --json --scheduler {client.scheduler.address}"
    done = subprocess.run(
        [sys.executable, "-m", "iboss_stream", *flags.split()], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    found, expected = json.loads(done.stdout), ib.fit(tmp_path, target="y", k=60, missing=["-9999"]).to_dict()
    assert found["skipped"] == {"missing": 3}
    assert found["coef"] == pytest.approx(expected["coef"])


def test_an_unreachable_scheduler_is_a_clear_error(silent_address, big_file, monkeypatch):
    monkeypatch.setattr("iboss_stream.dask._cluster._CONNECT_SECONDS", 0.5)
    with pytest.raises(ib.IBOSSError, match=f"no Dask scheduler answered at {silent_address}"):
        select_files(big_file, target="y", scheduler=silent_address)
    with pytest.raises(ib.OptionError, match="is no scheduler address"):
        select_files(big_file, target="y", scheduler=f"nonsense://{silent_address}")


def test_x_and_y_from_two_files_are_paired_by_position_or_refused(tmp_path):
    TABLE[["a", "b"]].to_csv(tmp_path / "X.csv", index=False)
    TABLE[["y"]].to_csv(tmp_path / "Y.csv", index=False)
    y = dd.read_csv(tmp_path / "Y.csv").y
    expected = one_pass(TABLE, target="y", features=["a", "b"])
    assert select(dd.read_csv(tmp_path / "X.csv"), y, k=60).estimate().coef == pytest.approx(
        expected.estimate().coef
    )
    cut = dd.read_csv(tmp_path / "X.csv", blocksize=1e5)
    for other in (y, y.repartition(npartitions=cut.npartitions)):
        with pytest.raises(ib.InputError, match="paired by position"):
            select(cut, other)


@pytest.mark.parametrize(
    "y", [lambda F: F[["y"]], lambda F: F.y.repartition(npartitions=2), lambda F: F.y.values]
)
def test_y_may_be_a_frame_an_array_or_partitioned_otherwise(y):
    frame = dd.from_pandas(TABLE, npartitions=3)
    assert_same(select(frame, y(frame), k=60), one_pass(TABLE, target="y"))


def test_a_partition_is_known_by_its_contents_and_not_by_its_number():
    frame = dd.from_pandas(TABLE, npartitions=3)
    with pytest.raises(ib.MergeError, match="count twice"):
        select(frame, target="y") + select(frame.partitions[1:], target="y")
    both = select(frame, target="y") + select(frame.assign(y=frame.y + 1), target="y")
    assert (
        ib.Selector.from_bytes(both.to_bytes()).n == select(dd.concat([frame, frame]), target="y").n == 40_000
    )


def test_masked_cells_of_an_array_are_missing():
    table = np.ma.masked_greater(np.column_stack([X, Y]), 5)
    found = select(da.from_array(table, chunks=(5000, 4), asarray=False), target=-1, k=60)
    assert found.skipped == {"missing": table.mask.any(axis=1).sum()}


@pytest.mark.parametrize("route", ["frame", "files"])
def test_groups_and_windows_equal_the_offline_fit(client, route, tmp_path):
    rows = support.table(4000).sample(frac=1, random_state=0).reset_index(drop=True)
    frame = dd.from_pandas(rows, npartitions=5)
    options = {"target": "y", "k": support.K, "by": "store", "window": "2h", "step": "1h", "time": "ts"}
    if route == "files":
        frame.to_parquet(tmp_path, write_index=False)
    found = (select_files if route == "files" else select)(
        tmp_path if route == "files" else frame, scheduler=client, **options
    )
    assert (found.features, len(found.sizes())) == (["a", "b"], 13)
    for window in found.windows():
        for key, own in rows[(rows.ts >= window.start) & (rows.ts < window.end)].groupby("store"):
            support.assert_offline(window.model[key], own)
    with pytest.raises(ib.OptionError, match="one stream"):
        select(frame, target="y", window=100)


def test_several_responses_and_any_formula_are_answered_from_one_pass(client):
    sel = select(dd.from_pandas(TABLE, npartitions=3), target=["y", "c"], scheduler=client)
    assert sel.features == ["a", "b"]
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(Y)), X[:, :2]]), X[:, 2])[0]
    np.testing.assert_allclose(sel.estimate(target="c").coef, expected[1:])
    through_origin = np.linalg.lstsq(X[:, [2, 0]], Y)[0]
    np.testing.assert_allclose(sel.estimate(formula="y ~ 0 + c + a").coef, through_origin)


def test_instruments_give_the_fit_of_one_pass(client):
    formula = "y ~ a | b ~ c + I(b**3)"
    est = select(dd.from_pandas(TABLE, npartitions=3), formula=formula, scheduler=client).estimate()
    assert est.cov_type == "robust" and est.params == pytest.approx(ib.fit(TABLE, formula=formula).params)


def test_a_half_life_in_time_is_exact_across_workers_and_one_in_rows_is_refused(client):
    rows = test_half_life.drifting()
    frame = dd.from_pandas(rows.sample(frac=1, random_state=0), npartitions=5, sort=False)
    estimate = select(frame, scheduler=client, **test_half_life.TIMED).estimate()
    assert list(estimate.params.values()) == pytest.approx(test_half_life.wls(rows), rel=1e-9)
    with pytest.raises(ib.OptionError, match="half-life in rows"):
        select(frame, scheduler=client, target="y", half_life=100)
