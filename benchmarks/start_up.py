"""How long the command takes, the first time and later, against a process that only imports numba."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.flights import FORMULA, fit, flights_csv, write_bytecode
from benchmarks.harness import Table, against, process

_FEW_ROWS = 100
_ROUNDS = 5
_FIRST_ROUNDS = 2


def run() -> Iterator[Table]:
    def least(*command: object) -> float:
        return min(process(*command).seconds for _ in range(_ROUNDS))

    def first_run(*command: object) -> float:
        with tempfile.TemporaryDirectory() as caches:
            empty = ({"NUMBA_CACHE_DIR": str(Path(caches, str(at)))} for at in range(_FIRST_ROUNDS))
            return min(process(*command, env=env).seconds for env in empty)

    write_bytecode()
    numba = least(sys.executable, "-c", "import numba")

    def row(name: str, seconds: float, at_most: float | None = None) -> list[object]:
        return [name, seconds, against(seconds / numba, at_most=at_most) if at_most else seconds / numba]

    with tempfile.TemporaryDirectory() as name:
        whole, few = Path(name, "flights.csv"), Path(name, "few.csv")
        whole.write_bytes(text := flights_csv())
        few.write_bytes(b"".join(text.splitlines(keepends=True)[: _FEW_ROWS + 1]))
        on_few, on_whole = fit(few, "--formula", FORMULA), fit(whole, "--formula", FORMULA)
        rows = [
            row("Only importing numba", numba),
            row("`--help`", least(sys.executable, "-m", "iboss_stream", "--help")),
            row(f"`fit` on {_FEW_ROWS} flights, first run", first_run(*on_few), 3),
            row("`fit` on all flights, first run", first_run(*on_whole), 30),
            row("`fit` on all flights, later runs", least(*on_whole), 2.5),
        ]
    yield Table("Start-up", ["Process", "Seconds", "Ratio"], rows)
