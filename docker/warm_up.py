"""Compile every kernel that the commands use, by using it. The image runs this once, when it is built.

It needs no broker and no network. tests/test_image.py fails if it misses a kernel.
"""

import contextlib
import json
import shlex
import struct
import tempfile

import numpy as np
import polars as pl
from kafka.record.default_records import DefaultRecordBatchBuilder

from iboss_stream._batches.batch import Columns
from iboss_stream._cli import app_with
from iboss_stream._sketch import epochs
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.waiting import invalid_rows
from iboss_stream.kafka._client.compression import Unpacker
from iboss_stream.kafka._client.splitter import Splitter
from iboss_stream.kafka._messages.decoder import Decoder, compile_readers
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._messages.registry import SchemaRegistry

ROWS = 60_000  # a small file is read and fitted without kernels
MODELS = [
    "--formula 'y ~ a + b'",
    "--formula 'y ~ a + b' --k 0 --by shop",
    "--formula 'y ~ a + b' --by shop --window 1d --time time",
    "--formula 'y ~ a + b' --absorb shop --cluster item",
    "--formula 'y ~ a + C(item)'",
    "--formula 'y ~ a + C(item)' --no-refine",
]

_FIELDS = [{"name": name, "type": "double"} for name in "xy"]
SCHEMAS = {
    "1": {"schemaType": "AVRO", "schema": json.dumps({"type": "record", "name": "Row", "fields": _FIELDS})},
    "2": {"schemaType": "PROTOBUF", "schema": 'syntax = "proto3"; message Row {double x = 1; double y = 2;}'},
}
MESSAGES = [
    b'{"x": 1, "y": 2}',
    struct.pack(">BI", 0, 1) + struct.pack("<dd", 1, 2),
    struct.pack(">BIB", 0, 2, 0) + struct.pack("<BdBd", 1 << 3 | 1, 1, 2 << 3 | 1, 2),  # each after its tag
]


class KnownSchemas(SchemaRegistry):
    """Answers from `SCHEMAS`, and never connects."""

    def fetch(self, *path: str | int, query: str = "") -> dict:
        return SCHEMAS.get(str(path[-1]), SCHEMAS["1"])


def run(command: str) -> None:
    if status := app_with()(shlex.split(command), standalone_mode=False):
        raise SystemExit(f"`{command}` ended with status {status}")


def fit_files() -> None:
    random = np.random.default_rng(0)
    rows = pl.DataFrame(random.normal(size=(ROWS, 3)), schema=["a", "b", "y"]).with_columns(
        shop=random.choice(["north", "south", "east", "west"], ROWS),
        item=random.integers(100, size=ROWS),
        time=pl.Series(np.arange(ROWS) * 3000).cast(pl.Datetime("ms")),
    )
    rows.write_csv("rows.csv")
    rows.write_ndjson("rows.jsonl")
    rows.with_columns(pl.col("b").cast(pl.Float32)).write_parquet("rows.parquet")
    for number, model in enumerate(MODELS):
        for kind in ("csv", "jsonl", "parquet"):
            run(f"fit rows.{kind} {model} --stream {kind} --save {number}.{kind}.state")
        run(f"merge {number}.csv.state {number}.parquet.state --output {number}.state")


def fit_wide_stream() -> None:
    epochs.EXACT_WORK = 0  # or the sketch would begin only after millions of rows
    np.save("wide.npy", np.random.default_rng(0).normal(size=(ROWS, 21)))
    run("fit wide.npy --columns y," + ",".join(f"x{at}" for at in range(20)) + " --target y")


def count_invalid_rows() -> None:
    """A fit does so when it shares rows among threads, and the build may have only one core."""
    invalid_rows(RowBlock(np.zeros((1, 1)), np.zeros(1), stream=0, first=0), bounds=np.zeros((2, 2)))


def read_messages() -> None:
    compile_readers("auto")
    compile_readers("csv")
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**20)
    for offset, value in enumerate(MESSAGES):
        builder.append(offset, 0, b"key", value, [("shop", b"north")])
    messages = Splitter(0, bytes(builder.build()), 0, (), Unpacker(2**20)).take(len(MESSAGES)).messages
    options = MessageOptions(registry=KnownSchemas("http://127.0.0.1"))
    list(Decoder(Columns(("x",), "y", ("_key", "_headers.shop")), options).decode(messages))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fit_files()
        fit_wide_stream()
    count_invalid_rows()
    read_messages()


if __name__ == "__main__":
    main()
