"""Says what a skipped message looks like, and what would read it."""

from __future__ import annotations

import difflib
import re
from typing import Any

from iboss_stream._data.batch import Columns
from iboss_stream._data.records import fields
from iboss_stream._data.spelling import fold, read_written
from iboss_stream._errors import listing, option
from iboss_stream.kafka._messages.arrow import ARROW_STARTS
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._messages.table import HEADER_PREFIX, KEY, Message, is_metadata

_FOREIGN = {
    b"Obj\x01": "an Avro container file",
    b"\xc3\x01": "Avro in its single-object encoding",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed with gzip by the application, not by Kafka",
    b"\x28\xb5\x2f\xfd": "compressed with zstd by the application, not by Kafka",
    b"\x03\x00": "framed for the AWS Glue registry",
    b"\x03\x05": "framed for the AWS Glue registry",
    b"<": "XML",
}
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{4})")
_LONGEST_NAME = 200


def about_records(kind: str, records: list[Any], columns: Columns, message: Message) -> str:
    """For a message whose format is known."""
    record = next((each for each in records if type(each) is dict), None)
    if record is None:
        return (
            f"The message is {kind}: {records[0].detail}."
            if records
            else f"The message is {kind}, with no rows."
        )
    cells = {name: cell for name, cell in fields(record) if len(name) < _LONGEST_NAME}
    names = sorted(cells, key=lambda name: name.count("."))
    folded = {fold(name): name for name in reversed(names)}
    said = [f"The message is {kind}, with the fields {listing(names, 12) or 'none'}."]
    for name in columns.names:
        found = name if name in cells else folded.get(fold(name))
        if found is None and is_metadata(name):
            said += _about_metadata(name, message)
        elif found is None:
            said.append(_about_absent(name, folded, columns))
        elif name in columns.numbers and (remark := _about_cell(name, cells[found])):
            said.append(remark)
    return " ".join(said[:4])


def about_bytes(value: bytes, records: list[Any], options: MessageOptions) -> str:
    """For a message in which no record was found."""
    chosen, text = options.value_format, value[:4096].decode("utf-8-sig", errors="replace").strip()
    for start, name in _FOREIGN.items():
        if value.startswith(start):
            return f"The message looks like it is {name}, which cannot be read."
    if value.startswith(ARROW_STARTS):
        seen, fitting = "Arrow data", "arrow"
    elif value.startswith(b"\0"):
        seen, fitting = "it is framed for a schema registry", "auto"
    elif text.startswith(("{", "[", '"{', '"[')):
        seen, fitting = "JSON", "json"
    elif "\ufffd" in text[:-1] or not re.sub(r"\s", "", text).isprintable():
        return (
            f"The message is binary, starting {value[:8].hex(' ')}, and names no schema. Avro and Protobuf "
            f"are read only as a registry's serializers write them, with {option('schema_registry')}."
        )
    else:
        line = text.partition("\n")[0]
        delimiter = max(",;\t|", key=line.count)
        if delimiter not in line:
            return f"The message is text that is neither JSON nor CSV: {line[:60]!r}."
        needed = [option("value_format", "csv"), f"a name for each in {option('columns')}"]
        if delimiter != options.delimiter:
            needed.insert(1, option("delimiter", "tab" if delimiter == "\t" else delimiter))
        count = line.count(delimiter) + 1
        return f"The message looks like CSV with {count} fields, {line[:60]!r}: give {', '.join(needed)}."
    if chosen in ("auto", fitting):
        return (
            f"The message looks like {seen}, but is {records[0].detail}."
            if records
            else "The message has no rows."
        )
    return f"The message looks like {seen}, which {option('value_format', fitting)} would read."


def _about_absent(name: str, folded: dict[str, str], columns: Columns) -> str:
    unused = [key for key in folded if key not in map(fold, columns.names)]
    ends = {key.rpartition(".")[2]: key for key in unused}
    close = difflib.get_close_matches(fold(name), unused, n=1) + [
        ends[end] for end in difflib.get_close_matches(fold(name).rpartition(".")[2], ends, n=1)
    ]
    same = ends.get(fold(name).rpartition(".")[2])
    best = same or next(iter(close), None)
    return f"It has no {name!r}" + (f"; did you mean {folded[best]!r}?" if best else ".")


def _about_metadata(name: str, message: Message) -> list[str]:
    if name == KEY and message.key is None:
        return ["It has no key."]
    headers = list(
        dict.fromkeys(each.decode(errors="replace")[:_LONGEST_NAME] for each, _ in message.headers)
    )
    if name.startswith(HEADER_PREFIX) and (wanted := name.removeprefix(HEADER_PREFIX)) not in headers:
        return [f"It has no header {wanted!r}" + (f", only {listing(headers, 12)}." if headers else ".")]
    return []


def _about_cell(name: str, cell: object) -> str | None:
    if cell is None:
        return f"Its {name!r} is null."
    if read_written(cell) is not None:
        return None
    if isinstance(cell, str) and not cell.isalpha() and _BASE64.fullmatch(cell):
        return (
            f"Its {name!r} is {cell[:40]!r}, perhaps a decimal in base64 without its schema: set the "
            "converter's schemas.enable=true or decimal.format=NUMERIC, or Debezium's "
            "decimal.handling.mode=double."
        )
    return f"Its {name!r} is {cell!r:.40}, which is not a number."
