"""A few listed rows are summarised by NumPy, and must give what the kernels give."""

import os
import subprocess
import sys

import numpy as np
import pytest

from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.kernels.heaps import LARGEST
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sketch import Sketch


@pytest.mark.parametrize("seed", range(60))
def test_listed_rows_give_the_contents_that_the_kernels_give(seed):
    rng = np.random.default_rng(seed)
    p, k = rng.integers(1, 8), rng.choice([14, 37, 1000])
    n = rng.integers(1, k + 1)
    X = rng.normal(size=(n, p)).round(rng.choice([0, 6])) + rng.choice([0, 1e6])
    X[:, -1] = 0.1 if seed % 3 == 0 else X[:, -1]
    rows = RowBlock(X, rng.normal(size=n), 0, 7, weights=rng.lognormal(size=n) if seed % 2 else None)
    bounds, salts = np.tile([[-LARGEST], [LARGEST]], p + 1), rng.integers(-(2**63), 2**63, (2, 1))
    sketch = Sketch(
        SketchConfig(k, rng.choice([0, 9, 1000]), rng.permutation(p)[: seed % 7 + 1], bounds, False, True)
    )
    sketch.update(rows, salts)
    listed = sketch.contents()
    assert sketch.cascade.size.any()  # this ends the listing
    scanned = sketch.contents()

    for ours, theirs in zip(
        [*listed.subdata, *listed.sample], [*scanned.subdata, *scanned.sample], strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
    ours, theirs = listed.blocks, scanned.blocks
    assert ours.counts.tolist() == theirs.counts.tolist()
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-13)
    np.testing.assert_allclose(ours.origins - theirs.origins + ours.offsets, theirs.offsets, atol=1e-12)
    np.testing.assert_allclose(ours.scatters, theirs.scatters, rtol=1e-10, atol=1e-10)
    assert seed % 3 or not (listed.total.scatter[-2].any() or scanned.total.scatter[-2].any())


def test_a_first_run_on_a_few_rows_compiles_nothing(tmp_path):
    path, cache = tmp_path / "few.csv", tmp_path / "cache"
    path.write_text("a,g,y\n" + "".join(f"{i % 7},{'uvw'[i % 3]},{i}\n" for i in range(900)))
    command = [sys.executable, "-m", "iboss_stream", "fit", path, "--formula", "y ~ a + C(g)"]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)}, check=True, capture_output=True)
    assert not list(cache.rglob("*.nbc"))
