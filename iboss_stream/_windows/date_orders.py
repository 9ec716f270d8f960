"""Dates such as 01/02/2024. The order of their parts is never guessed: their own column has to show it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import MIXED_DATES, Batch
from iboss_stream._batches.column import Fault, Labels, NumberColumn, reject
from iboss_stream._batches.times import MONTHLY, ORDERS, Order, read_spelt
from iboss_stream._errors import InputError, MergeError, option

Orders = Mapping[str, tuple[Order, ...]]
"""For each column that has had a time, the keys of `ORDERS` that fit it so far.

There are none if its first time had another spelling. A date such as 01/02/2024 is then a stray.
"""

_MAX_UNDATED_ROWS = 1_000_000
_MAX_UNDATED_BATCHES = 20_000
_DIRECTIVES = {"day": "%d", "month": "%m", "minute": "%M", "second": "%S", "fraction": "%f", "half": "%p"}


class OrderInDoubt(InputError):
    """A date has several readings, and its column has yet to show which is meant."""


@dataclass(frozen=True)
class Undated:
    """Batches from the first with a date in doubt. They go in once a later date has settled it."""

    doubt: str = ""
    batches: tuple[Batch, ...] = ()
    rows: int = 0

    def plus(self, batch: Batch) -> Undated:
        rows = self.rows + batch.size
        if rows > _MAX_UNDATED_ROWS or len(self.batches) >= _MAX_UNDATED_BATCHES:
            raise OrderInDoubt(f"after {rows:,} rows, {self.doubt}")
        copied = batch.with_arrays(np.copy)  # the caller may reuse its arrays
        return replace(self, batches=(*self.batches, copied), rows=rows)


def merged_orders(mine: Orders, theirs: Orders) -> Orders:
    merged = {**theirs, **mine}
    for name, orders in theirs.items():
        known = merged[name] or orders
        merged[name] = tuple(order for order in known if order in (orders or known))
        if known and not merged[name]:
            raise MergeError(
                f"cannot merge models that read the dates in {name!r} with the {known[0]} and with the "
                f"{orders[0]}; spell them alike"
            )
    return merged


def unread_cells(column: NumberColumn) -> tuple[np.ndarray, list[Any]]:
    """The rows, in order, whose cells were neither a number nor a time, and those cells."""
    rows = np.concatenate([np.zeros(0, np.int64), *(fault.rows for fault in column.faults)])
    cells = [cell for fault in column.faults for cell in fault.values]
    rows, firsts = np.unique(rows, return_index=True)
    return rows, [cells[at] for at in firsts.tolist()]


def read_text(spellings: Iterable[Any], cell: Any) -> float | None:
    return read_spelt(cell.strip(), spellings) if isinstance(cell, str) else None


def _readings(cell: Any, orders: Iterable[Order]) -> dict[Order, float]:
    """The cell's time in each of these orders that it fits."""
    return {order: time for order in orders if (time := read_text([ORDERS[order]], cell)) is not None}


def narrowed(orders: tuple[Order, ...] | None, column: NumberColumn) -> tuple[Order, ...] | None:
    """The orders that are left after these cells. Each date that fits only some rules out the others."""
    rows, cells = unread_cells(column)
    others = np.flatnonzero(~np.isnan(column.values))
    if orders is None and len(others):  # a date counts only if it is the column's first time
        earlier = cells[: np.searchsorted(rows, others[0])]
        if not any(_readings(cell, ORDERS) for cell in earlier):
            return ()
    for cell in Labels.of(cells).cells:
        orders = tuple(_readings(cell, orders or ORDERS)) or orders
        if orders and len(orders) == 1:
            break
    return orders


def in_order(cells: Sequence[Any], name: str, orders: Sequence[Order]) -> NumberColumn:
    """Cells by the orders that fit their column, which must all give the same times."""

    def rule(cell: Any) -> float | None:
        readings = _readings(cell, orders)
        if not orders or orders[0] not in readings:
            return read_text(MONTHLY, cell)
        if len(set(map(readings.get, orders))) > 1:
            text = cell.strip()
            formats = " or ".join(option("time_format", _format_of(text, order)) for order in orders)
            raise OrderInDoubt(
                f"{text!r} in column {name!r} could have its {' or its '.join(orders)}, and no date in the "
                f"column tells which; give {formats}"
            )
        return readings[orders[0]]

    labels = Labels.of(cells)
    distinct = NumberColumn.by_rule(labels.cells, name, rule)
    is_mixed = [
        bool(orders and is_unread and _readings(cell, ORDERS))
        for cell, is_unread in zip(labels.cells, np.isnan(distinct.values), strict=True)
    ]
    mixed = np.array(is_mixed, bool)[labels.codes]
    column = distinct.take(labels.codes)
    faults: list[Fault] = list(filter(None, (fault.among(~mixed) for fault in column.faults)))
    reject(faults, MIXED_DATES, name, mixed, cells.__getitem__)
    return column._replace(faults=faults)


def _format_of(text: str, order: Order) -> str:
    """The `time_format` that reads a text in this order."""
    match = ORDERS[order].fullmatch(text)
    assert match
    year = "%Y" if len(match["year"]) == 4 else "%y"
    directives = _DIRECTIVES | {"year": year, "hour": "%I" if match["half"] else "%H"}
    written = f"{text[: match.start('sign')]}%z" if match["sign"] else text
    for part in sorted(filter(match.group, directives), key=match.start, reverse=True):
        written = written[: match.start(part)] + directives[part] + written[match.end(part) :]
    return written
