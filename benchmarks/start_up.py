"""How long the command takes, the first time and later, against a process that only imports numba."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.files import best
from benchmarks.flights import FORMULA, fit, flights_csv, write_bytecode
from benchmarks.harness import Table, against, process

_FEW_ROWS = 100
_ROUNDS = 5
_FIRST_ROUNDS = 2


def run() -> Iterator[Table]:
    def first_run(*command: object) -> float:
        with tempfile.TemporaryDirectory() as caches:
            empty = ({"NUMBA_CACHE_DIR": str(Path(caches, str(at)))} for at in range(_FIRST_ROUNDS))
            return min(process(*command, env=env).seconds for env in empty)

    write_bytecode()
    with tempfile.TemporaryDirectory() as name:
        whole, few = Path(name, "flights.csv"), Path(name, "few.csv")
        whole.write_bytes(text := flights_csv())
        few.write_bytes(b"".join(text.splitlines(keepends=True)[: _FEW_ROWS + 1]))
        on_few, on_whole = fit(few, "--formula", FORMULA), fit(whole, "--formula", FORMULA)
        first = [first_run(*on_few), first_run(*on_whole)]
        commands = {
            "numba": [sys.executable, "-c", "import numba"],
            "help": [sys.executable, "-m", "iboss_stream", "--help"],
            "later": on_whole,
        }
        numba, asking, later = (done.seconds for done in best(commands, _ROUNDS).values())
    rows = [
        ["Only importing numba", numba, 1],
        ["`--help`", asking, asking / numba],
        [f"`fit` on {_FEW_ROWS} flights, first run", first[0], against(first[0] / numba, at_most=3)],
        ["`fit` on all flights, first run", first[1], against(first[1] / numba, at_most=30)],
        ["`fit` on all flights, later runs", later, against(later / numba, at_most=2.5)],
    ]
    yield Table("Start-up", ["Process", "Seconds", "Ratio"], rows)
