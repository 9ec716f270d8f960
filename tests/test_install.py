import os
import shutil
import subprocess
import sys
from pathlib import Path

import iboss_stream as ib

FIT = """
import iboss_stream as ib
from iboss_stream._sketch.kernels.scan import scan
est = ib.fit([([0], 1), ([1], 3), ([2], 5)], k=2)  # with no more rows than k, no kernel would run
print(ib.__file__, round(est.coef[0]), sum(scan.stats.cache_hits.values()))"""


def fit_in_read_only_copy(folder, home):
    """Files stand where the cache folders would go, which stops root as well."""
    if not (folder / "iboss_stream").exists():
        shutil.copytree(
            Path(ib.__file__).parent, folder / "iboss_stream", ignore=shutil.ignore_patterns("__pycache__")
        )
        (folder / "iboss_stream" / "_core" / "__pycache__").touch()
    env = {**os.environ, "HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", FIT], cwd=folder, env=env, capture_output=True, text=True, check=True
    )
    path, slope, cache_hits = done.stdout.rsplit(maxsplit=2)
    assert Path(path).is_relative_to(folder) and slope == "2"
    return int(cache_hits)


def test_a_read_only_install_caches_kernels_in_the_users_folder(tmp_path):
    assert [fit_in_read_only_copy(tmp_path, tmp_path / "home") for _ in range(2)] == [0, 1]


def test_with_nowhere_to_cache_it_still_works(tmp_path):
    (tmp_path / "file").touch()
    assert fit_in_read_only_copy(tmp_path, tmp_path / "file" / "home") == 0
