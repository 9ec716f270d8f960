"""The Docker image's warm-up, in a process of its own, where no other test has loaded a kernel."""

import gc
import importlib
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
from numba.core.registry import CPUDispatcher

from iboss_stream._jit import _KernelFiles

ROOT = Path(__file__).parents[1]
OTHER_COMMANDS = [
    "fit other.csv --target y --features small,count --weight weight --save other.state",
    "fit other.parquet --formula 'y ~ small + C(key)' --weight weight",
    "fit other.parquet --target y --features small,count --by key --window 20000",
    "fit other.parquet --target y --features small --absorb key --cluster count",
    "show other.state --diagnostics",
]


def signatures():
    """Of each kernel in the package, but for those of river and `rolling`, which no command uses."""
    for path in (ROOT / "iboss_stream").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if not {"river", "rolling"} & {*parts} and "iboss_stream._jit" in path.read_text():
            importlib.import_module(".".join(parts))
    return {
        f"{each.__module__}.{each.__name__}": [str(signature) for signature in each.signatures]
        for each in gc.get_objects()
        if type(each) is CPUDispatcher and isinstance(each._cache, _KernelFiles)
    }


def write_other_rows(size=70_000):
    """They differ from the warm-up's in their types, and in having gaps and weights."""
    random = np.random.default_rng(1)
    rows = pl.DataFrame(
        {
            "y": np.where(np.arange(size) % 500, random.normal(size=size), np.nan),
            "small": random.normal(size=size).astype(np.float32),
            "count": random.integers(50, size=size, dtype=np.int32),
            "weight": random.uniform(1, 2, size),
            "key": random.choice(list("abcdefghijklmnopqrst"), size),
        }
    )
    rows.write_csv("other.csv")
    rows.write_parquet("other.parquet")


def test_the_warm_up_reaches_every_kernel_and_other_rows_need_no_more(tmp_path):
    done = subprocess.run([sys.executable, "-P", __file__], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    warmed, used = json.loads((tmp_path / "signatures.json").read_text())
    assert "iboss_stream._sketch.kernels.scan.scan" in warmed
    missed = [name for name, compiled in warmed.items() if not compiled]
    assert not missed, "add a command that uses these kernels to docker/warm_up.py"
    assert used == warmed


if __name__ == "__main__":
    script = runpy.run_path(str(ROOT / "docker" / "warm_up.py"), run_name="__main__")
    warmed = signatures()
    write_other_rows()
    for command in OTHER_COMMANDS:
        script["run"](command)
    Path("signatures.json").write_text(json.dumps([warmed, signatures()]))
