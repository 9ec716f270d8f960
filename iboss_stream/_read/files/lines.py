"""Formats with a row on each line, and when their blocks are offered to the compiled scanner.

It reads numbers of up to 19 digits, the usual words for a gap or a truth value, ISO times from 1700 to 2249,
labels within one line, and up to eight layouts of JSON in a block. Any other line takes the general path,
while its neighbours stay on the fast one.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

from iboss_stream._read.files.ahead import two_at_a_time
from iboss_stream._read.files.table import FileTable, Request
from iboss_stream._read.scan.result import Scan

_MIN_SCAN_BYTES: float = 2 << 20
"""The scanner takes seconds to compile on its first use, which those who read little are spared."""
_MIN_PLAIN_SHARE = 0.2
"""With fewer plain lines, picking out the others costs more than it saves."""


class LineTable(FileTable):
    unit = "line"

    @abstractmethod
    def scan(self, block: bytes, request: Request) -> Scan | None:
        """It may be called in another thread, before the blocks above have been read."""

    def with_scans(self, blocks: Iterator[bytes], request: Request) -> Iterator[tuple[bytes, Scan | None]]:
        """Each block, with what the scanner makes of it if that can be used."""
        may_scan = request.may_scan and self.choice.missing.suits_scanner
        size = 0

        def attempt(block: bytes) -> Scan | None:
            nonlocal size
            size += len(block)  # of a pipe or a compressed file, it is not known beforehand
            is_large = max(size, self.source.size or 0, self.choice.total_bytes) >= _MIN_SCAN_BYTES
            scan = self.scan(block, request) if may_scan and is_large else None
            return scan if scan is not None and scan.plain.mean() >= _MIN_PLAIN_SHARE else None

        in_turn = ((block, attempt(block)) for block in blocks)
        for block, scan in two_at_a_time(attempt, blocks) if self.source.suits_threads else in_turn:
            # A preview only counts the numbers, whatever their decimal mark.
            is_right = scan is not None and (request.preview or self.numbers.accepts(scan))
            yield block, scan if is_right else None
