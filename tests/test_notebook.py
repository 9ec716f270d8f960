"""Tables, plots and progress, in a real Jupyter kernel and on a real terminal."""

import contextlib
import io
import os
import pty
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib

ROOT = str(Path(ib.__file__).parents[1])
SETUP = """
import sys, time
sys.modules["ipywidgets"] = None  # so that it cannot be imported
import numpy as np, polars as pl, iboss_stream as ib

rng = np.random.default_rng(0)
at = np.arange(3000)
data = pl.DataFrame({"<i>x": rng.normal(size=3000), "g": [f"<b>{i % 50}" for i in at], "t": 1.7e9 + 60 * at})
data = data.with_columns(y=2 * pl.col("<i>x"))
sel = ib.Selector(target="y", features=["<i>x"])
groups = ib.Grouped(sel, "g")
windows = ib.Windowed(groups, "1h", time="t")
counted = ib.Windowed(sel, 1000)
for model in (sel, groups, windows, counted):
    model.update(data)

def slow():
    for row in data.head(100).iter_rows(named=True):
        time.sleep(0.025)
        yield row
"""
LONG = "est = ib.fit(slow(), target='y', features=['<i>x'])"
SHORT = "est = ib.fit(data, target='y', features=['<i>x'])"
TABLES = [
    "groups",
    "windows",
    "counted",
    "windows.latest()",
    "counted.latest()",
    "sel.subdata()",
    "sel.diagnostics()",
    "groups.clone()",
    "windows.clone()",
    "lone = groups.clone(); lone.update(data.head(1)); lone",
]


@pytest.fixture(scope="module")
def notebook():
    """Each cell's outputs at the end, and all the updates that a display had on the way."""
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"] == "update_display_data":
                updates.append(msg["content"]["data"]["text/plain"])
            return super().process_message(msg, cell, cell_index)

    cells = [nbformat.v4.new_code_cell(code) for code in [SETUP, *TABLES, SHORT, LONG, "est.plot()"]]
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"} | {"PYTHONPATH": ROOT}
    Client(nbformat.v4.new_notebook(cells=cells), timeout=600).execute(env=env)
    return {cell.source: cell.outputs for cell in cells}, updates


def html_of(notebook, code):
    (output,) = notebook[0][code]
    return output.data["text/html"]


@pytest.mark.parametrize("code", TABLES)
def test_it_shows_as_a_small_table_in_which_text_stays_text(notebook, code):
    page = html_of(notebook, code)
    assert "<table" in page and page.count("<tr") <= 43
    assert "<i>" not in page and "<b>" not in page
    assert ("&lt;i&gt;x" in page) == (not code.endswith("clone()"))


def test_the_tables_hold_the_fits_of_ten_groups_and_of_the_last_windows(notebook):
    groups = html_of(notebook, "groups")
    assert "50 groups" in groups and groups.count("&lt;b&gt;") == 10 * 2
    assert groups.count("&lt;i&gt;x&quot;</td><td>2.0</td>") == 10
    assert "2023-11-17 00:00" in html_of(notebook, "windows") and "2023-11-14" not in html_of(
        notebook, "windows"
    )


def test_a_long_fit_shows_its_rows_in_a_notebook_and_leaves_nothing_behind(notebook):
    outputs, updates = notebook
    assert outputs[SHORT] == []
    assert [output.data for output in outputs[LONG]] == [{"text/plain": ""}]
    counts = [int(text.split()[0]) for text in updates if " rows" in text]
    assert counts == sorted(counts) and 0 < counts[0] < counts[-1] <= 100


def test_the_plot_shows_once(notebook):
    assert sum("image/png" in output.data for output in notebook[0]["est.plot()"]) == 1


def test_a_terminal_shows_only_a_long_pass_and_a_short_one_imports_no_rich():
    quiet = "ib.fit(slow(), target='y', progress=False); assert 'rich' not in sys.modules"
    code = "\n".join([SETUP, SHORT, quiet, "print('then', file=sys.stderr)", LONG])
    ours, theirs = pty.openpty()
    shown = b""
    env = {**os.environ, "TERM": "xterm", "PYTHONPATH": ROOT}
    with subprocess.Popen([sys.executable, "-c", code], stderr=theirs, env=env) as child:
        os.close(theirs)
        with contextlib.suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    before, _, after = shown.partition(b"then")
    assert child.returncode == 0 and b" rows" in after and b" rows" not in before


def test_a_pipe_starts_no_thread(monkeypatch):
    monkeypatch.setattr("sys.stderr", io.StringIO())
    monkeypatch.setattr("threading.Timer.start", pytest.fail)
    assert ib.fit(({"x": x, "y": x} for x in range(9)), target="y").n == 9


@pytest.fixture
def frame():
    X = np.random.default_rng(0).normal(size=(500, 3))
    yield pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "far": 1e6 * X[:, 1], "y": X @ [1, -2, 1]})
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"k": 0}])
@pytest.mark.parametrize(("other", "unit"), [("b", "unit"), ("far", "standard deviation")])
def test_the_plot_has_the_intervals_of_statsmodels(frame, other, unit, options):
    formula = f"y ~ a + {other}"
    ax = ib.fit(frame, formula=formula, cov="classic", **options).plot(0.9)
    scale = 1 if unit == "unit" else frame[["a", other]].std(ddof=0).to_numpy()[:, None]
    expected = smf.ols(formula, frame).fit().conf_int(0.1).to_numpy()[1:]
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], expected * scale)
    assert f"per {unit}" in ax.get_xlabel()
    assert ax.child_axes[0].get_yticklabels()[1].get_text().endswith(f"{expected[1, 1]:.4g}]")


@pytest.mark.parametrize(
    ("rows", "method", "anytime"), [(500, "ridge", False), (20, None, True), (1, None, False)]
)
def test_odd_names_and_odd_fits_are_drawn(frame, rows, method, anytime):
    odd = frame.rename(columns={"a": r"$\oops{$", "y": r"$\y{$"}).assign(flat=1.0)[:rows]
    ax = ib.fit(odd, target=r"$\y{$", method=method).plot(anytime=anytime)
    ax.figure.savefig(io.BytesIO())
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"$\oops{$", "b", "far", "flat"]


def test_the_strongest_of_many_slopes_are_drawn():
    X = np.random.default_rng(0).normal(size=(500, 60))
    est = ib.fit((X, X @ np.arange(60.0)))
    assert [label.get_text() for label in est.plot().get_yticklabels()] == est.features[20:]
    plt.close()
