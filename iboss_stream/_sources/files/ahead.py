"""Lets reading and decoding go on while the last block is being used."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, each made in another thread. Not for pipes: leaving waits for the item in hand."""
    with ThreadPoolExecutor(1, thread_name_prefix="iboss-read") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def two_at_a_time(function: Callable[[T], R], items: Iterator[T]) -> Iterator[tuple[T, R]]:
    """Each item with its result, in order. One call fills the cores that the other leaves idle."""
    coming: deque[tuple[T, Future[R]]] = deque()
    with ThreadPoolExecutor(2, thread_name_prefix="iboss-parse") as pool:
        for item in items:
            coming.append((item, pool.submit(function, item)))
            if len(coming) > 2:
                first, result = coming.popleft()
                yield first, result.result()
        yield from ((item, result.result()) for item, result in coming)
