"""python -m benchmarks [NAME...]: print the report, and keep a copy of each part in out/benchmarks/."""

import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

DEFAULT = [
    "core",
    "sweep",
    "updates",
    "splits",
    "levels",
    "effects",
    "panels",
    "river_model",
    "rolling",
    "files",
    "flights",
    "flights_json",
    "many_models",
    "instruments",
    "start_up",
    "kafka_speed",
    "kafka_state",
    "scale_out",
    "intervals",
    "placebos",
    "merges",
    "merge_cost",
    "looks",
    "selection",
    "half_life",
    "peers",
    "scaling",
]
OUT = Path("out/benchmarks")


def run_one(name: str) -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    with open(OUT / f"{name}.md", "w", encoding="utf-8") as file:
        for table in importlib.import_module(f"benchmarks.{name}").run():
            print(table, flush=True)
            print(table, file=file, flush=True)


def run_all(names: list[str]) -> int:
    """Each in a process of its own, so that none inherits another's memory or threads."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "polars", "river"))
    heading = (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {libraries}\n"
    )
    print(heading, flush=True)
    failed = [name for name in names if subprocess.run([sys.executable, "-m", "benchmarks", name]).returncode]
    parts = [(OUT / f"{name}.md").read_text("utf-8") for name in names if name not in failed]
    (OUT / "report.md").write_text("\n".join([heading, *parts]), "utf-8")
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        run_one(sys.argv[1])
    else:
        sys.exit(run_all(sys.argv[1:] or DEFAULT))
