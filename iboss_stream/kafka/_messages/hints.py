"""Says what a skipped message holds, and what would read it."""

from __future__ import annotations

import difflib
from typing import Any

from iboss_stream._batches.batch import Columns
from iboss_stream._batches.records import fields
from iboss_stream._batches.spelling import fold
from iboss_stream._errors import listing, option
from iboss_stream.kafka._messages.table import Message, is_metadata, metadata_names

_MAX_NAME_LENGTH = 200
_MAX_LACKED = 3


def describe(kind: str, records: list[Any], message: Message, columns: Columns) -> str:
    """`records` are those that the message has if it is read as of this kind."""
    record = next((each for each in records if type(each) is dict), None)
    if record is None:
        return f"The message is read as {kind}: {records[0].detail if records else 'it has no rows'}."
    names = [name for name, _ in fields(record) if len(name) < _MAX_NAME_LENGTH]
    names.sort(key=lambda name: name.count("."))
    own = metadata_names(message)
    lacked = [name for name in columns.names if name not in own and fold(name) not in map(fold, names)]
    unused = [name for name in names if fold(name) not in map(fold, columns.names)]
    remarks = [_about_absent(name, own if is_metadata(name) else unused) for name in lacked[:_MAX_LACKED]]
    return " ".join([f"The message is {kind}, with the fields {listing(names, 12) or 'none'}.", *remarks])


def other_formats() -> str:
    return (
        f"CSV needs {option('value_format', 'csv')}, a name for each field in {option('columns')}, and "
        f"perhaps {option('delimiter')}. Avro and Protobuf need a registry's framing, and "
        f"{option('schema_registry')}."
    )


def _about_absent(name: str, others: list[str]) -> str:
    """Names are compared by their last parts, since a field is most often nested elsewhere than thought."""
    by_end = {fold(other).rpartition(".")[2]: other for other in reversed(others)}
    close = difflib.get_close_matches(fold(name).rpartition(".")[2], by_end, n=1)
    return f"It has no {name!r}; did you mean {by_end[close[0]]!r}?" if close else f"It has no {name!r}."
