"""Decoding: fetched messages become batches of rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from iboss_stream._data.batch import Batch
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.rows import MessageBatch
from iboss_stream.kafka._messages.table import Messages


def decode(
    messages: Messages, decoder: Decoder, with_timestamps: bool
) -> Iterator[tuple[Batch, MessageBatch]]:
    """Yield batches that are ready for a model, each with the offsets and the items of its rows.

    A batch holds whole messages, so a partition's offset can move on after each one.
    """
    for rows in decoder.decode(messages):
        if not rows.batch.size:
            continue
        batch = replace(rows.batch, locate=partial(_locate, messages.partition, rows), unattended=True)
        if with_timestamps:
            seconds = messages.seconds()
            if rows.item is not None or len(rows.offset) < len(messages):
                seconds = seconds[np.searchsorted(messages.offsets, rows.offset)]
            batch = replace(batch, time=seconds)
        yield batch, rows


def _locate(partition: int, rows: MessageBatch, row: int) -> str:
    item = "" if rows.item is None else f", item {rows.item[row]}"
    return f"partition {partition}, offset {rows.offset[row]}{item}"
