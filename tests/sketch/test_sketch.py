"""What collections of many selectors need of a sketch."""

import gc
import tracemalloc

import numpy as np
import pytest

from iboss_stream import StateError
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Opened, seal, stack, unstack
from iboss_stream._sketch.kernels.heaps import LARGEST
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sketch import Sketch

SALTS = np.array([[1], [2]])
BOUNDS = np.tile([[-LARGEST], [LARGEST]], 21)


def empty():
    return Sketch(SketchConfig(1000, 1000, range(20), BOUNDS, full=False, refine=True))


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
