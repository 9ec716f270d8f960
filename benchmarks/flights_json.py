"""The part `flights`, as JSON Lines."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.flights import format_tables
from benchmarks.harness import Table


def run() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name:
        yield from format_tables(Path(name), "jsonl", rounds=1)
