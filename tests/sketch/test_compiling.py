import os
import subprocess
import sys

import pytest

TWO_KERNELS = """
import numpy as np
from iboss_stream._sketch.kernels.keys import fill_row_keys
from iboss_stream._sketch.kernels.sums import add_sums
fill_row_keys(np.zeros(1, np.int64), np.zeros((1, 3), np.int64), np.zeros(1, np.int64))
add_sums(np.zeros((2, 1)), np.zeros((2, 1)))"""


def run(cache, stderr):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run([sys.executable, "-c", TWO_KERNELS], env=env, stderr=stderr, check=True).stderr


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_only_the_first_run_says_that_it_compiles_and_only_on_a_terminal(tmp_path):
    screen, terminal = os.openpty()
    for _ in range(2):
        run(tmp_path / "cache", terminal)
    os.write(terminal, b".")
    shown = os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert shown.count(b"compiling") == 1
    assert run(tmp_path / "another", subprocess.PIPE) == b""
