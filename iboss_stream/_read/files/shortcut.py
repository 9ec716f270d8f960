"""When blocks of text are offered to the compiled scanner."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from iboss_stream._read.files.ahead import two_at_a_time
from iboss_stream._read.files.source import Source
from iboss_stream._read.scan.result import Scan

_PAUSE_BLOCKS = 16
_LEAST_PLAIN = 0.5
"""With a smaller share of plain lines, picking out the others costs more than it saves."""
_FILE_OVERHEAD = 1 << 17
"""The general path takes as long to start on a file as to read so many bytes."""
_bytes_until_worthwhile: float = 4 << 20
"""The scanner takes seconds to compile on its first use, which a process that reads little is spared."""


def expect_files(count: int, size: int) -> None:
    """If these files together make the scanner worthwhile, let it read the first of them too."""
    global _bytes_until_worthwhile
    if count * _FILE_OVERHEAD + size >= _bytes_until_worthwhile:
        _bytes_until_worthwhile = 0


def scanned(
    blocks: Iterator[bytes], scan: Callable[[bytes], Scan | None] | None, source: Source
) -> Iterator[tuple[bytes, Scan | None]]:
    """Each block with what `scan` makes of it. After one that is mostly not plain, some are not tried."""
    global _bytes_until_worthwhile
    _bytes_until_worthwhile -= _FILE_OVERHEAD + (source.size or 0)
    pause = 0

    def attempt(block: bytes) -> Scan | None:
        global _bytes_until_worthwhile
        nonlocal pause
        if source.size is None:
            _bytes_until_worthwhile -= len(block)
        pause -= 1
        if scan is None or _bytes_until_worthwhile > 0 or pause > 0:
            return None
        result = scan(block)
        if result is not None and result.plain.mean() >= _LEAST_PLAIN:
            return result
        pause = min(_PAUSE_BLOCKS, _PAUSE_BLOCKS + pause + 1)  # one such block in many costs no pause
        return None

    if source.suits_threads:
        return two_at_a_time(attempt, blocks)
    return ((block, attempt(block)) for block in blocks)
