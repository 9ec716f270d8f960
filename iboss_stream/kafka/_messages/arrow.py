"""Messages of Arrow IPC data."""

from __future__ import annotations

from typing import Any

from iboss_stream._batches.batch import MALFORMED, Batch
from iboss_stream._batches.column import NumberColumn
from iboss_stream._batches.records import Unreadable
from iboss_stream._read.frames import FrameReader
from iboss_stream.kafka._messages.rows import MessageBatch, Reader
from iboss_stream.kafka._messages.table import Messages, is_metadata

ARROW_STARTS = (b"\xff\xff\xff\xff", b"ARROW")
_MAX_ROWS = 2_000_000  # columns of nulls take no space, so a few bytes can claim any number of rows


class ArrowReader(Reader):
    """Whatever foreign bytes provoke in Arrow, only their message is lost."""

    kind = "Arrow data"

    def records(self, value: bytes) -> list[Any]:
        """Only the first row, as an example: `read` takes the columns whole."""
        try:
            return _table(value).slice(0, 1).to_pylist()
        except Exception as error:
            return [_unusable(error)]

    def read(self, messages: Messages) -> list[MessageBatch]:
        return [self._read_one(messages[at : at + 1]) for at in range(len(messages))]

    def _read_one(self, message: Messages) -> MessageBatch:
        size = 1
        try:
            table = _table(*message.values)
            size = table.num_rows
            table = self._with_metadata(table, message)
            batch = self._plain(table) or FrameReader(table).batch(self.columns)
        except Exception as error:
            return self.gather([[_unusable(error)] * size], message)
        return MessageBatch.of(batch, [batch.size], message.offsets)

    def _with_metadata(self, table: Any, message: Messages) -> Any:
        import pyarrow

        for name in filter(is_metadata, self.columns.names):
            if name not in table.column_names and name not in table.flatten().column_names:
                (cell,) = message.cells(name)
                table = table.append_column(name, pyarrow.repeat(cell, table.num_rows))
        return table

    def _plain(self, table: Any) -> Batch | None:
        """The usual case, without the cost of wrapping each column: flat columns of numbers."""
        from pyarrow import types

        places = {name: table.schema.get_field_index(name) for name in self.columns.numbers}
        if self.columns.labels or -1 in places.values():
            return None
        found = {name: table.column(place) for name, place in places.items()}
        if not all(types.is_floating(each.type) or types.is_integer(each.type) for each in found.values()):
            return None
        numbers = {name: NumberColumn(each.to_numpy()) for name, each in found.items()}
        return Batch.of(self.columns, table.num_rows, numbers, {})


def _unusable(error: Exception) -> Unreadable:
    return Unreadable(MALFORMED, f"unusable Arrow data: {error}")


def _table(value: bytes) -> Any:
    import pyarrow.ipc

    reader = pyarrow.ipc.open_file if value.startswith(b"ARROW") else pyarrow.ipc.open_stream
    table = reader(value, options=pyarrow.ipc.IpcReadOptions(use_threads=False)).read_all()
    if table.num_rows > _MAX_ROWS:
        raise ValueError(f"{table.num_rows:,} rows in one message, and the limit is {_MAX_ROWS:,}")
    table.validate(full=True)  # Arrow trusts the lengths and offsets in its input until asked
    return table
