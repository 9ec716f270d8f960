"""Topics whose records are not each one new row. A fit of them is wrong, so the user must accept that."""

from __future__ import annotations

from collections.abc import Iterable

from iboss_stream._errors import InputError, option
from iboss_stream.kafka._messages.debezium import SnapshotProgress
from iboss_stream.kafka._messages.envelopes import DELETE, UPDATE

COMPACTED = (
    "The topic is compacted, so Kafka removes a key's older records. An estimate is of those that were "
    "still there when they were read: neither every record, nor only the latest of each key."
)
_CHANGED = (
    "The topic has change events that update or delete rows. A row cannot be taken out of a fit, so they "
    "are skipped: an estimate is of the rows as they were first inserted, not of the table as it is now."
)
_REPEATED = (
    "Debezium began a snapshot after it had already sent rows of the table. Those rows may count twice, "
    "which weighs them double and makes the standard errors too small. To count each row once, start a new "
    "group from the time at which the latest snapshot began."
)


def changes_in(reasons: Iterable[str], debezium: SnapshotProgress | None) -> list[str]:
    """Notes on a partition that has skipped rows for these reasons, and has come so far through snapshots."""
    found = {
        _CHANGED: not {UPDATE, DELETE}.isdisjoint(reasons),
        _REPEATED: debezium is not None and debezium.phase == "repeated",
    }
    return [note for note, applies in found.items() if applies]


def refuse_changes(notes: list[str], where: str) -> None:
    if notes:
        raise InputError(
            f"stopped at {where}. {' '.join(notes)} To go on all the same, "
            f"give {option('accept_changes', True)}."
        )
