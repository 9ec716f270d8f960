"""The default update of whole arrays on one thread: once it sketches, while it is exact, and its blocks."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.core import ORDERS, plain_reads, select
from benchmarks.harness import Table, against, race
from iboss_stream._sketch import epochs

# For each p: the rows, the most time over a plain read, and the least speed over X.T @ X.
SKETCHED = {50: (2_000_000, 1.7, 3), 200: (1_000_000, 2.2, 6)}
EXACT = {10: 5_000_000, 50: 2_000_000, 200: 125_000}
ROUNDS = 5


def first_case(rng: np.random.Generator, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill X as in the paper's first case: normal, with correlations of 0.5."""
    rng.standard_normal(out=X.ravel("K"))
    X += rng.standard_normal((len(X), 1))
    return X, 1 + X.sum(axis=1) + 3 * rng.standard_normal(len(X))


def once_it_sketches(rng: np.random.Generator, p: int, order: str) -> list[object]:
    """Rows that follow the exact ones at once, while the heaps and the pilots still change most."""
    n, over_a_read, times_as_fast = SKETCHED[p]
    started = select(*first_case(rng, np.empty((epochs.EXACT_WORK // p**2, p))))
    X, y = first_case(rng, np.empty((n, p), order=order))
    waiting = [copy.copy(started) for _ in range(ROUNDS)]
    done = []

    def update() -> None:
        done.append(waiting.pop())
        done[-1].update(X, y)

    best = race({"ours": update, **plain_reads(X, y)}, ROUNDS)
    assert started.estimate("refined").kappa == 1 < done[-1].estimate("refined").kappa
    ours = best.pop("ours")
    read = min(best.values())
    gram = race({"": lambda: X.T @ X}, 2)[""]
    return [
        round(1000 * ours),
        round(1000 * read),
        against(ours / read, at_most=over_a_read),
        against(gram / ours, at_least=times_as_fast),
    ]


def select_without_blocks(X: np.ndarray, y: np.ndarray) -> ib.Selector:
    """With one endless block, as a state of release 0.2.0 has."""

    with mock.patch("iboss_stream._sketch.config._BLOCKS", 1):
        return select(X, y)


def while_it_is_exact(rng: np.random.Generator, p: int, order: str) -> list[object]:
    X, y = first_case(rng, np.empty((EXACT[p], p), order=order))
    ours, plain = (functools.partial(each, X, y) for each in (select, select_without_blocks))
    best = race({"ours": ours, "plain": plain, "gram": lambda: X.T @ X}, ROUNDS)
    selector = ours()
    assert selector.estimate("refined").kappa == 1
    return [
        round(1000 * best["ours"]),
        against(best["ours"] / best["gram"], at_most=1),
        against(best["ours"] / best["plain"], at_most=1.03),
        against(len(selector.to_bytes()) / len(plain().to_bytes()), at_most=2),
    ]


def run() -> Iterator[Table]:
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        yield Table(
            "The default update once it sketches, one thread",
            ["n x p", "Stored by", "update, ms", "Plain read, ms", "Ratio", "Times as fast as X.T @ X"],
            [
                [f"{n:,} x {p}", stored, *once_it_sketches(rng, p, order)]
                for p, (n, _, _) in SKETCHED.items()
                for stored, order in ORDERS.items()
            ],
        )
        yield Table(
            "The default update while it is exact, one thread",
            ["n x p", "Stored by", "update, ms", "Over X.T @ X", "Over no blocks", "State over no blocks"],
            [
                [f"{n:,} x {p}", stored, *while_it_is_exact(rng, p, order)]
                for p, n in EXACT.items()
                for stored, order in ORDERS.items()
            ],
        )
