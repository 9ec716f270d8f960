"""Many groups and windows as one table for a terminal, with a line for each."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from iboss_stream._errors import IBOSSError

if TYPE_CHECKING:
    from iboss_stream._api.segments import Segment
    from iboss_stream._cli.options import EstimateFlags

_GAP = "  "
_LONGEST_NAME = 24


@dataclass
class _Line:
    start: Any
    keys: dict[str, Any]
    n: int
    cells: dict[str, str]
    """By term."""
    warning: str | None
    """The first, with the label of its fit."""


def overview(
    results: Iterable[Segment], answer: EstimateFlags, common: Collection[str], width: int
) -> Iterator[str]:
    """The lines of the table. `common` warnings concern the whole stream, and mark no fit."""
    lines = [_line(result, answer, common) for result in results]
    columns = []
    if lines[0].start is not None:
        columns.append(_padded(["start", *_starts([line.start for line in lines])], str.ljust))
    for name in lines[0].keys:
        columns.append(_padded([_short(name), *(_short(line.keys[name]) for line in lines)], str.ljust))
    columns.append(_padded(["n", *(f"{line.n:,}" for line in lines)], str.rjust))

    terms = list(dict.fromkeys(term for line in lines for term in line.cells))
    room = width - sum(len(column[0] + _GAP) for column in columns) - len("!")
    shown = 0
    for term in terms:
        column = _padded([_short(term), *(line.cells.get(term, "") for line in lines)], str.rjust)
        room -= len(column[0] + _GAP)
        if room < 0 and shown > 1:  # the intercept and one slope, however narrow the terminal
            break
        columns.append(column)
        shown += 1
    columns.append(["", *("!" if line.warning else "" for line in lines)])
    yield from (_GAP.join(cells).rstrip() for cells in zip(*columns, strict=True))

    yield ""
    yield f"Estimates of the {answer.method or 'default'} fit, with standard errors in brackets."
    if shown < len(terms):
        yield f"There is no room for {len(terms) - shown:,} further terms."
    if warnings := [line.warning for line in lines if line.warning]:
        yield f"! marks the {len(warnings):,} with a warning. The first is of {warnings[0]}"
    yield "For each fit in full, pipe this command to a pager, or add -o table.csv or --json."


def _line(result: Segment, answer: EstimateFlags, common: Collection[str]) -> _Line:
    cells = {}
    try:
        estimate = result.selector.estimate(answer.method, answer.cov)
    except IBOSSError as error:
        warnings = [str(error)]
    else:
        warnings = [warning for warning in estimate.warnings if warning not in common]
        table = estimate.to_frame()
        for term, value, stderr in zip(table["term"], table["estimate"], table["stderr"], strict=True):
            cells[term] = _cell(value, stderr)
    start = None if result.window is None else result.window.start
    warning = f"{result.label}: {warnings[0]}" if warnings else None
    return _Line(start, result.key or {}, result.selector.n, cells, warning)


def _cell(value: float | None, stderr: float | None) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    return f"{value:.4g}" if stderr is None or math.isnan(stderr) else f"{value:.4g} ({stderr:.2g})"


def _starts(starts: list[Any]) -> list[str]:
    """No longer than it takes to tell them apart."""
    if not isinstance(starts[0], dt.datetime):
        return [f"{start:,}" for start in starts]
    if all(start.time() == dt.time() for start in starts):
        return [start.date().isoformat() for start in starts]
    whole_minutes = not any(start.second or start.microsecond for start in starts)
    return [start.isoformat(" ", "minutes" if whole_minutes else "auto") for start in starts]


def _short(name: object) -> str:
    text = "".join(character if character.isprintable() else "?" for character in str(name))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."


def _padded(cells: list[str], justify: Any) -> list[str]:
    width = max(map(len, cells))
    return [justify(cell, width) for cell in cells]
