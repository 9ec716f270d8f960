"""`fit` and `watch`: a selector made, fed and asked in one call."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Unpack, overload

from iboss_stream._api.answers import Estimate, check_answerable, implied_options
from iboss_stream._api.base import Model
from iboss_stream._api.selector import Selector
from iboss_stream._guesses import guiding
from iboss_stream._options import Cov, FitKeywords, Method, split_keywords


@overload
def fit(source: Any, *, target: list[str] | tuple[str, ...], **options: Any) -> dict[str, Estimate]: ...
@overload
def fit(
    source: Any,
    *,
    method: Method | None = None,
    cov: Cov | None = None,
    progress: bool = True,
    **options: Unpack[FitKeywords],
) -> Estimate: ...
@guiding  # type: ignore[misc]  # the first signature leaves the other options untyped
def fit(
    source: Any,
    *,
    method: Method | None = None,
    cov: Cov | None = None,
    progress: bool = True,
    **options: Unpack[FitKeywords],
) -> Estimate | dict[str, Estimate]:
    """Read a source once and return its estimate.

    Parameters
    ----------
    source
        Anything that `Selector.consume` takes.
    method, cov
        As for `Selector.estimate`.
    progress
        As for `Selector.consume`.
    **options
        Those of `Selector` and, for files, of `Selector.consume`.

    Returns
    -------
    Estimate
        Of all the source's usable rows. With a list as `target`, or several responses in the formula, a
        dict of them by target.

    Raises
    ------
    OptionError
        If an option cannot be used. Nothing has then been read.
    InputError
        If the source cannot be read.
    NoDataError
        If it has no usable row.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> ib.fit(({"a": a, "y": 1 + 2 * a} for a in range(10_000)), target="y")
    <Estimate refined: y = 1 +2*a; n=10,000, k=1,000>
    """
    selector, read_options, answer = _prepare(method, cov, options)
    selector.consume(source, progress=progress, **read_options)
    return answer()


@guiding
def watch(
    source: Any,
    *,
    every: int | None = None,
    seconds: float | None = None,
    method: Method | None = None,
    cov: Cov | None = None,
    **options: Unpack[FitKeywords],
) -> Iterator[Estimate | Any]:
    """Yield fresh estimates while reading a source, and the final one at its end.

    Parameters
    ----------
    source, method, cov, **options
        As for `fit`, whose errors it raises too.
    every
        An estimate is due after this many rows, used or not. With no `seconds`, 10,000.
    seconds
        One is also due with the first row to arrive once this long has passed.

    Returns
    -------
    iterator of Estimate
        Or of dicts, as for `fit`. Nothing is read until it is iterated.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> records = ({"a": a, "y": 1 + 2 * a} for a in range(250))
    >>> [est.n for est in ib.watch(records, target="y", every=100)]
    [100, 200, 250]
    """
    selector, read_options, answer = _prepare(method, cov, options)
    if every is None and seconds is None:
        every = 10_000
    return _estimates(selector.watch(source, every=every, seconds=seconds, **read_options), selector, answer)


def _estimates(pauses: Iterator[Selector], selector: Selector, answer: Callable[[], Any]) -> Iterator[Any]:
    shown = -1
    for _ in pauses:
        if selector.n:
            shown = selector.position
            yield answer()
        elif selector.position and shown == -1:  # or an endless stream of unusable rows would just be silent
            shown = -2
            warnings.warn(nothing_usable(selector), stacklevel=2)
    if selector.position != shown:
        yield answer()


def nothing_usable(model: Model) -> str:
    """What to say when an estimate is due, and none of the rows so far could be used."""
    filtered = f"; the filter has left out {model.filtered:,}" if model.filtered else ""
    skipped = f"; skipped so far: {model.skipped}" if model.skipped else ""
    return f"no usable row yet{filtered}{skipped}"


def _prepare(
    method: Method | None, cov: Cov | None, options: FitKeywords
) -> tuple[Selector, Any, Callable[[], Estimate | dict[str, Estimate]]]:
    """A new selector, the options that are not its own, and what gives its answer."""
    own, others = split_keywords(options)
    selector = Selector(**(implied_options(method) | own))
    check_answerable(selector, method, cov)

    def by_target() -> dict[str, Estimate]:
        return {target: selector.estimate(method, cov, target=target) for target in selector.targets}

    # A list gives a dict however long it is, so that the caller's code need not depend on that.
    is_dict = isinstance(own.get("target"), list | tuple) or len(selector.targets) > 1
    return selector, others, by_target if is_dict else partial(selector.estimate, method, cov)
