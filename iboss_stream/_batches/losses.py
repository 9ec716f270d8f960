"""When the skipped rows are enough to change the answer, so that a model stops rather than give it."""

from __future__ import annotations

from collections.abc import Collection

from iboss_stream._batches.batch import MISSING, MIXED_DATES, NO_ZONE
from iboss_stream._batches.column import AMBIGUOUS, NOT_NUMERIC
from iboss_stream._batches.skips import SkipCounts
from iboss_stream._errors import InputError, listing, option

DIRT = (NOT_NUMERIC, AMBIGUOUS, NO_ZONE, MIXED_DATES)
"""The reasons for a cell that is neither a number nor a gap."""
_MAX_DIRT_SHARE = 0.01
_FEW_ROWS = 9  # so many may be lost from a table of any size


def is_much(lost: int, rows: int) -> bool:
    """Whether so many of the rows could bias a fit to the others."""
    return lost > max(_MAX_DIRT_SHARE * rows, _FEW_ROWS)


def check_losses(
    skips: SkipCounts, rows: int, chosen: Collection[str], dated: Collection[str | None]
) -> None:
    """Of `rows`, used or skipped. `chosen` are the features, if nobody named them. `dated` hold times."""
    for tally in skips.tallies:
        if tally.reason == AMBIGUOUS:  # one is enough, as such numbers may well be the largest
            raise InputError(
                f"column {tally.column!r} holds text that is one number with a decimal point and another "
                f"with a decimal comma (first at {tally.first}). Convert it to numbers, or {accepting()}"
            )
        if tally.reason == NOT_NUMERIC and is_much(tally.count, rows):
            if tally.column in dated:
                advice = f"For times in an uncommon spelling, give a {option('time_format')} that they match"
            elif 2 * tally.count > rows:
                advice = f"For a column of text, use C() in a {option('formula')}, or {option('absorb')}"
            else:
                advice = "The fit to the other rows may be biased"
            kind = "time" if tally.column in dated else "number"
            raise InputError(
                f"column {tally.column!r} holds neither a {kind} nor a gap in {tally.count:,} of {rows:,} "
                f"rows (first at {tally.first}). {advice}. Mend those cells, name a file's word for a gap "
                f"with {option('missing')}, or {accepting()}"
            )
    gaps = {
        each.column: each.count for each in skips.tallies if each.reason == MISSING and each.column in chosen
    }
    if (lost := sum(gaps.values())) > max(rows / 2, _FEW_ROWS):
        raise InputError(
            f"the features were chosen by default, and have gaps in {lost:,} of {rows:,} rows, above all "
            f"in {listing(sorted(gaps, key=gaps.__getitem__, reverse=True), 3)}. Name the ones to use "
            f"with {option('features')}, or {accepting()}"
        )


def check_times(skips: SkipCounts, timezone: str) -> None:
    """One such time is enough, since it casts doubt on those that were read."""
    for tally in skips.tallies:
        if tally.reason == NO_ZONE:
            raise InputError(
                f"column {tally.column!r} holds times that name no zone (first at {tally.first}). Give "
                f"{option('assume_timezone', timezone)} if they are local, or "
                f"{option('assume_timezone', 'UTC')} if they are in UTC"
            )
        if tally.reason == MIXED_DATES:
            raise InputError(
                f"column {tally.column!r} holds dates with day and month in both orders (the other is first "
                f"at {tally.first}). Mend those cells, or say which is right with {option('time_format')}"
            )


def accepting() -> str:
    return f"accept the loss of those rows with {option('on_invalid', 'skip', flag='--skip-invalid')}"
