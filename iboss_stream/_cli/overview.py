"""Many groups and windows as one table for a terminal, with a line for each."""

from __future__ import annotations

import bisect
import datetime as dt
import itertools
import shutil
from collections.abc import Collection, Sequence
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table

from iboss_stream._errors import printable

_LONGEST_NAME = 24
_GAP = 2
_FEWEST_TERMS = 2  # the intercept and one slope, however narrow the terminal


def print_overview(fits: Sequence[tuple[str, dict[str, Any]]], common: Collection[str]) -> None:
    """Each fit is a segment's label and `to_dict`. `common` warnings are the whole stream's."""
    labels, answers = zip(*fits, strict=True)
    places = [["start", *_starts([each["start"] for each in answers])]] if "start" in answers[0] else []
    for name in answers[0].get("key", ()):
        places.append([_short(name), *(_short(each["key"][name]) for each in answers)])
    if len({each["target"] for each in answers}) > 1:
        places.append(["target", *(_short(each["target"]) for each in answers)])
    counts = ["n", *(f"{each['n']:,}" for each in answers)]
    cells = list(map(_cells, answers))
    names = dict.fromkeys(itertools.chain(*cells))
    terms = [[_short(name), *(each.get(name, "") for each in cells)] for name in names]
    warnings = [_first_warning(each, common) for each in answers]
    marks = ["", *("!" if warning else "" for warning in warnings)]

    # rich would squeeze the columns, and so cut digits off. Leave out those that have no room.
    room = shutil.get_terminal_size().columns - sum(map(_width, [*places, counts, marks]))
    shown = max(bisect.bisect(list(itertools.accumulate(map(_width, terms))), room), _FEWEST_TERMS)
    columns = [*places, counts, *terms[:shown], marks]
    headers = (Column(each[0], justify="left" if each in places else "right") for each in columns)
    table = Table(*headers, box=None, header_style="", pad_edge=False, width=sum(map(_width, columns)) - _GAP)
    for line in list(zip(*columns, strict=True))[1:]:
        table.add_row(*line)
    Console(markup=False, emoji=False, highlight=False).print(table, crop=False)

    methods, errors = (
        " or ".join(sorted({each[key] for each in answers if each.get(key)}))
        for key in ("method", "cov_type")
    )
    print(
        f"\nEstimates of the {methods} fit"
        + (f", with {errors} standard errors in brackets." if errors else ".")
    )
    if shown < len(terms):
        print(f"There is no room for {len(terms) - shown:,} further term(s).")
    if warned := [f"{label}: {warning}" for label, warning in zip(labels, warnings, strict=True) if warning]:
        print(printable(f"! marks the {len(warned):,} with a warning. The first is of {warned[0]}"))
    print("For each fit in full, pipe this command to a pager, or add -o table.csv or --json.", flush=True)


def _cells(answer: dict[str, Any]) -> dict[str, str]:
    if "error" in answer:
        return {}
    slopes = {name: _cell(value, answer["stderr"][name]) for name, value in answer["coef"].items()}
    return {"intercept": _cell(answer["intercept"], answer["intercept_stderr"])} | slopes


def _cell(value: float | None, stderr: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:.4g}" if stderr is None else f"{value:.4g} ({stderr:.2g})"


def _first_warning(answer: dict[str, Any], common: Collection[str]) -> str | None:
    return next((each for each in answer.get("warnings", ()) if each not in common), answer.get("error"))


def _starts(starts: list[Any]) -> list[str]:
    """No longer than it takes to tell them apart."""
    if isinstance(starts[0], int):
        return [f"{start:,}" for start in starts]
    times = list(map(dt.datetime.fromisoformat, starts))
    if all(time.time() == dt.time() for time in times):
        return [time.date().isoformat() for time in times]
    whole_minutes = not any(time.second or time.microsecond for time in times)
    return [time.isoformat(" ", "minutes" if whole_minutes else "auto") for time in times]


def _short(name: object) -> str:
    text = printable(str(name))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."


def _width(column: list[str]) -> int:
    return max(map(cell_len, column)) + _GAP
