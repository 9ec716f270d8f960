"""Lets reading and decoding go on while the last block is being used."""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ahead(items: Iterator[T], count: int = 1) -> Iterator[T]:
    """The same items, made in another thread, up to `count` ahead of their use.

    Not for pipes, since leaving waits for the item in hand.
    """
    pool = ThreadPoolExecutor(1, thread_name_prefix="iboss-read")
    try:
        coming = deque(pool.submit(next, items, None) for _ in range(count))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


def two_at_a_time(function: Callable[[T], R], items: Iterator[T]) -> Iterator[tuple[T, R]]:
    """Each item with its result, in order. One call fills the cores that the other leaves idle."""
    coming: deque[tuple[T, Future[R]]] = deque()
    for item in items:
        coming.append((item, _parsers(os.getpid()).submit(function, item)))
        if len(coming) > 2:
            first, result = coming.popleft()
            yield first, result.result()
    yield from ((item, result.result()) for item, result in coming)


@functools.cache
def _parsers(process: int) -> ThreadPoolExecutor:
    """One pool for each process. With new threads for every file, allocators' caches would pile up."""
    return ThreadPoolExecutor(2, thread_name_prefix="iboss-parse")
