"""What collections of many selectors need of a sketch."""

import copy
import dataclasses
import gc
import tracemalloc

import numpy as np
import pytest

import iboss_stream as ib
from iboss_stream import StateError
from iboss_stream._inference.solving import IBOSS, METHODS
from iboss_stream._sketch.container import Opened, seal, stack, unstack
from iboss_stream._sketch.kernels.heaps import LARGEST
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sketch import STATISTICS, Sketch
from iboss_stream._sketch.statistic import Statistic

SALTS = np.array([[1], [2]])
BOUNDS = np.tile([[-LARGEST], [LARGEST]], 21)


def empty():
    return Sketch.new(1000, 1000, range(20), BOUNDS, full=False, refine=True)


def sketch_of(n):
    table, sketch = np.random.default_rng(n).random((n, 22)), empty()
    sketch.update(RowBlock(table[:, :20], table[:, 20], 0, 0, weights=table[:, 21] if n % 2 else None), SALTS)
    return sketch


@pytest.mark.parametrize(("n", "most"), [(10, 3000), (500, 110_000), (5000, 700_000)])
def test_memory_follows_the_rows_held_and_is_stated(n, most):
    count = max(20, 4000 // n)  # so many that what other threads allocate meanwhile is lost among them
    sketch_of(n).contents()
    tracemalloc.start()
    sketches = [sketch_of(n) for _ in range(count)]
    for sketch in sketches:
        sketch.contents()
    gc.collect()  # empties Python's lists of free objects
    used = tracemalloc.get_traced_memory()[0] / count
    tracemalloc.stop()
    assert used < most
    assert sketches[0].nbytes == pytest.approx(used, rel=0.3)


def test_one_container_holds_sketches_of_any_size():
    saved = [sketch_of(n).arrays() for n in (0, 1, 10, 999, 1500, 5001)]
    for before, arrays in zip(saved, unstack(Opened(seal(b"{}", stack(saved))).arrays(), 6), strict=True):
        sketch = empty()
        sketch.restore(arrays, SALTS)
        assert seal(b"", sketch.arrays()) == seal(b"", before)


def test_a_table_of_shapes_that_claims_too_much_is_refused():
    stacked = stack([sketch_of(10).arrays()])
    stacked["all.rows#shapes"][0, 1] = 11
    with pytest.raises(StateError, match="shapes that suit"):
        unstack(Opened(seal(b"{}", stacked)).arrays(), 1)


class Total(Statistic):
    """The sum of the valid rows' responses: a statistic that the scan knows nothing of."""

    nbytes = 8

    def __init__(self, config):
        self.total = 0.0

    def update(self, rows, invalid):
        self.total += np.delete(rows.y, invalid).sum()

    def merge(self, other, salts, streams):
        self.total += other.total

    def copy(self):
        return copy.copy(self)

    def with_columns(self, config, index, salts):
        return self.copy()

    def value(self):
        return self.total

    def arrays(self):
        return {"total": np.array([self.total])}

    def restore(self, arrays, n, salts):
        self.total = arrays.floats("total", 1)[0]


def test_a_registered_statistic_reaches_a_solver(monkeypatch):
    seen = {}

    def solver(data, method):
        seen.update(data.statistics)
        return IBOSS.solver(data, method)

    monkeypatch.setitem(STATISTICS, "total", Total)
    monkeypatch.setitem(METHODS, "iboss", dataclasses.replace(IBOSS, solver=solver))
    ib.fit([(1, 2), (2, 5), (3, 7)])
    assert seen == {"total": 14}


@pytest.mark.parametrize("n", [40, 6000], ids=["listed", "scanned"])
@pytest.mark.parametrize("dtype", [np.float64, np.float16], ids=["in place", "converted"])
def test_a_registered_statistic_follows_the_valid_rows_through_every_verb(n, dtype, monkeypatch):
    monkeypatch.setitem(STATISTICS, "total", Total)
    rng = np.random.default_rng(0)
    X = rng.random((n, 20)).astype(dtype)
    y = rng.random(n)
    X[::7, 3] = np.nan
    rows = RowBlock(X, y, 0, 0)
    first = empty()
    second = empty()
    first.update(rows.cut(0, n // 2), SALTS)
    second.update(rows.cut(n // 2, n), SALTS)
    merged = first.copy()
    merged.merge(second, SALTS)
    moved = merged.with_columns(merged.config, range(19, -1, -1), SALTS)
    restored = empty()
    restored.restore(Opened(seal(b"{}", moved.arrays())).arrays(), SALTS)

    valid_y = np.where(np.isnan(X[:, 3]), 0.0, y)
    assert restored.contents().values["total"] == pytest.approx(valid_y.sum())
    assert first.contents().values["total"] == pytest.approx(valid_y[: n // 2].sum())
