"""How the messages of a topic are to be read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from iboss_stream._errors import OptionError, listing, option, require
from iboss_stream._options import ValueFormat
from iboss_stream.kafka._messages.registry import SchemaRegistry

_CODECS = {"avro": ["fastavro"], "protobuf": ["google.protobuf", "google.type", "grpc_tools"]}


@dataclass(frozen=True)
class MessageOptions:
    """See `Daemon` for the meanings."""

    value_format: ValueFormat = "auto"
    columns: tuple[str, ...] | None = None
    delimiter: str = ","
    registry: SchemaRegistry | None = None
    topic: str | None = None

    @classmethod
    def of(
        cls,
        value_format: ValueFormat = "auto",
        columns: Sequence[str] | None = None,
        delimiter: str | None = None,
        schema_registry: str | SchemaRegistry | None = None,
        topic: str | None = None,
        allow_plaintext: bool = False,
    ) -> MessageOptions:
        """From the options as a user gives them, once they are found to fit together."""
        if value_format not in (formats := get_args(ValueFormat)):
            raise OptionError(f"{option('value_format')} is one of {listing(formats)}, not {value_format!r}")
        if columns is not None and value_format == "auto":
            value_format = "csv"
        chosen = option("value_format", value_format)
        if value_format == "csv":
            if not columns or isinstance(columns, str) or len(set(columns)) < len(columns):
                raise OptionError(f"{chosen} needs {option('columns')}: a distinct name for each field")
            delimiter = {None: ",", "tab": "\t", "\\t": "\t"}.get(delimiter, delimiter)
            if delimiter is None or len(delimiter) != 1 or delimiter in '"\r\n':
                raise OptionError(f"{option('delimiter')} is one character or 'tab', not {delimiter!r}")
        elif columns is not None or delimiter is not None:
            given = option("delimiter" if columns is None else "columns")
            raise OptionError(f"{given} is for {option('value_format', 'csv')}")
        if schema_registry is None and value_format in _CODECS:
            raise OptionError(f"{chosen} needs {option('schema_registry')}, which has the messages' schemas")
        if schema_registry is not None:
            if value_format in ("csv", "arrow"):
                raise OptionError(f"{chosen} has no use for {option('schema_registry')}")
            for name, modules in _CODECS.items():  # now, and not at the first message of that kind
                for module in modules if value_format in ("auto", name) else ():
                    require(module, "registry")
        if isinstance(schema_registry, str):
            schema_registry = SchemaRegistry(schema_registry, allow_plaintext=allow_plaintext)
        names = None if columns is None else tuple(columns)
        return cls(value_format, names, delimiter or ",", schema_registry, topic)
