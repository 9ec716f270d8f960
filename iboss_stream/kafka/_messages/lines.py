"""The shortcut for messages of text: their lines go through the scanner that reads files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream._read.scan.scanner import CsvScanner, JsonScanner
from iboss_stream.kafka._messages.envelopes import is_usual
from iboss_stream.kafka._messages.rows import MessageBatch
from iboss_stream.kafka._messages.table import Messages

_FIRST_NON_ASCII = 128


def scan_lines(
    scanner: CsvScanner | JsonScanner,
    columns: Columns,
    messages: Messages,
    marks: Mapping[str, tuple[Any, ...]] | None = None,
) -> tuple[list[MessageBatch], np.ndarray]:
    """The rows of the messages whose lines are all plain, and which messages those are.

    `marks` names further labels that the scanner reads, each with the cells that a plain line may have.
    """
    text, ends = messages.values.joined(as_lines=True)
    if text.max() >= _FIRST_NON_ASCII and not _is_utf8(text.data):
        # The scanner must not see such a message. As a blank line it is not plain.
        broken = np.array([not _is_utf8(value) for value in messages.values])
        text, ends = messages.values.first(np.where(broken, 0, messages.values.lengths)).joined(as_lines=True)
    scan = scanner.scan(text)
    if scan is None:
        return [], np.zeros(len(messages), np.bool_)
    plain = scan.plain
    for name, usual in (marks or {}).items():
        plain = plain & is_usual(scan.labels[name], usual)

    # Every message has at least one line, so if their numbers agree, each has exactly one.
    counts = None
    taken = plain
    if scan.size > len(messages):
        first_lines = np.searchsorted(scan.starts, [0, *ends.tolist()])
        counts = np.diff(first_lines)
        taken = np.logical_and.reduceat(plain, first_lines[:-1])
        plain = np.repeat(taken, counts)
        counts = counts[taken]
    if taken.all():
        return [MessageBatch.of_columns(columns, messages, counts, scan.numbers, scan.labels)], taken
    if not taken.any():
        return [], taken
    numbers, labels = scan.take(np.flatnonzero(plain))
    return [MessageBatch.of_columns(columns, messages[taken], counts, numbers, labels)], taken


def _is_utf8(text: bytes | memoryview) -> bool:
    try:
        str(text, "utf-8")
    except UnicodeDecodeError:
        return False
    return True
