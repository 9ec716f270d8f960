"""Each claim of the paper as a range that one of our figures should fall in."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy import special

from iboss_stream.study._baselines import SAMPLERS
from iboss_stream.study._experiments import WRONG_TERMS
from iboss_stream.study._presets import Settings
from iboss_stream.study._results import Figure, Results, mean, ratio, short

Span = tuple[float, float]
BELOW_1: Span = (0, 1)
ABOVE_1: Span = (1, math.inf)
ALIKE: Span = (0.8, 1.25)
"""What "matches", "level", "almost" and "changes little" are taken to mean."""


def about(value: float) -> Span:
    return value / 1.1, value * 1.1


@dataclass(frozen=True)
class Claim:
    says: str
    measured: str
    span: Span
    figures: Mapping[str, Figure]
    """By the label of each setting. Empty if the experiment was not run."""

    @property
    def verdict(self) -> str:
        """A figure agrees or differs only if its whole 95% interval does."""
        if not self.figures:
            return "not run"
        found = {label: _judge(figure, *self.span) for label, figure in self.figures.items()}
        if len(kinds := set(found.values())) == 1:
            return kinds.pop()
        labels = {kind: [label for label in found if found[label] == kind] for kind in ("differs", "unclear")}
        parts = [f"{kind} for {', '.join(where)}" for kind, where in labels.items() if where]
        return "; ".join([*parts, "otherwise agrees"] if "agrees" in kinds else parts)


def _judge(figure: Figure, low: float, high: float) -> str:
    reach = figure.error * special.stdtrit(figure.repetitions - 1, 0.975)
    # No figure here can be negative, whatever its interval says.
    least, most = np.maximum(figure.value - reach, 0), figure.value + reach
    return (
        "agrees" if low <= least and most <= high else "differs" if most < low or least > high else "unclear"
    )


def claims(results: Results, settings: Settings) -> Iterator[Claim]:
    of = _Claims(results, settings)
    return chain(of.slopes(), of.intercept_and_prediction(), of.variations(), of.large_data(), of.refined())


def _claim(
    says: str,
    measured: str,
    span: Span,
    figure: Callable[[Any], Figure],
    where: Mapping[str, Any] | None = None,
) -> Claim:
    """`figure` is worked out for each of the settings in `where`, which are given by their labels."""
    try:
        return Claim(says, measured, span, {label: figure(at) for label, at in (where or {"": None}).items()})
    except KeyError:
        return Claim(says, measured, span, {})


def _each(name: str, values: Iterable[int]) -> dict[str, int]:
    return {f"{name} {short(value)}": value for value in values}


def _cases(*cases: int) -> dict[str, int]:
    return _each("case", cases)


class _Claims:
    """Unless a claim says otherwise, its figures are for the largest n."""

    def __init__(self, results: Results, settings: Settings) -> None:
        self.find = results.find
        self.settings = settings
        self.first, *_, self.last = settings.sizes

    def values(self, measure: str, method: str, case: int, n: int = 0, of: str = "cases") -> np.ndarray:
        return self.find(of, measure, method=method, case=case, n=n or self.last)

    def over(self, rivals: Iterable[str], measure: str, case: int, n: int = 0, of: str = "cases") -> Figure:
        """IBOSS over the best of the rivals."""
        best = min((self.values(measure, rival, case, n, of) for rival in rivals), key=np.mean)
        return ratio(self.values(measure, "IBOSS", case, n, of), best)

    def fall(self, measure: str, case: int) -> Figure:
        return ratio(self.values(measure, "IBOSS", case), self.values(measure, "IBOSS", case, self.first))

    def slopes(self) -> Iterator[Claim]:
        sizes = self.settings.sizes
        yield _claim(
            "IBOSS beats UNI and LEV on slopes",
            "IBOSS / the better of them, at the n least kind to IBOSS",
            BELOW_1,
            lambda case: max(self.over(["UNI", "LEV"], "slopes", case, n) for n in sizes),
            _cases(1, 2, 3, 4, 5),
        )
        yield _claim(
            "More so with heavy tails",
            "IBOSS / the better of them, against case 1's ratio",
            BELOW_1,
            lambda case: _quotient(*(self.over(["UNI", "LEV"], "slopes", c) for c in (case, 1))),
            _cases(2, 3, 4, 5),
        )
        yield _claim(
            "Its MSE falls with n",
            "largest n / smallest n",
            BELOW_1,
            lambda c: self.fall("slopes", c),
            _cases(1, 2, 3, 4, 5),
        )
        yield _claim(
            "Case 1: about 80% of UNI's MSE",
            "IBOSS / UNI",
            about(0.8),
            lambda n: self.over(["UNI"], "slopes", 1, n),
            _each("n", sizes),
        )
        yield _claim(
            "Case 4: FULL at n = 1e5 has 2.4 times the MSE of IBOSS at n = 1e6",
            "that ratio",
            about(2.4),
            lambda _: ratio(
                self.values("slopes", "FULL", 4, 10**5), self.values("slopes", "IBOSS", 4, 10**6)
            ),
        )
        yield _claim(
            "Case 4: IBOSS at k = 200 is about 10 times as accurate as LEV at k = 5000",
            "MSE of LEV / MSE of IBOSS",
            about(10),
            lambda _: ratio(
                self.find("subdata sizes", "slopes", method="LEV", k=5000),
                self.find("subdata sizes", "slopes", method="IBOSS", k=200),
            ),
        )
        yield _claim(
            "95% intervals for the first slope cover close to 95%",
            "share covered, over all n",
            (0.94, 0.96),
            lambda case: mean(np.mean([self.values("coverage", "IBOSS", case, n) for n in sizes], axis=0)),
            _cases(1, 4),
        )
        yield _claim(
            "(Our check) those intervals are shorter than a sampler's",
            "IBOSS / the best of the four samplers",
            BELOW_1,
            lambda case: self.over(SAMPLERS, "interval length", case),
            _cases(1, 4),
        )

    def intercept_and_prediction(self) -> Iterator[Claim]:
        yield _claim(
            "The plain intercept does not improve with n",
            "largest n / smallest n",
            (ALIKE[0], math.inf),
            lambda case: self.fall("plain intercept", case),
            _cases(1, 2, 3, 4, 5),
        )
        yield _claim(
            "The adjusted intercept does",
            "largest n / smallest n",
            BELOW_1,
            lambda case: self.fall("adjusted intercept", case),
            _cases(1, 2, 3, 4, 5),
        )
        yield _claim(
            "It matches FULL in cases 1 and 3",
            "IBOSS / FULL",
            ALIKE,
            lambda case: self.over(["FULL"], "adjusted intercept", case),
            _cases(1, 3),
        )
        yield _claim(
            "Prediction has the same order of methods",
            "IBOSS / the better of UNI and LEV",
            BELOW_1,
            lambda case: self.over(["UNI", "LEV"], "prediction", case),
            _cases(1, 2, 3, 4, 5),
        )
        yield _claim(
            "Case 6: IBOSS predicts almost as FULL does",
            "IBOSS / FULL",
            ALIKE,
            lambda _: self.over(["FULL"], "prediction", 6),
        )

    def variations(self) -> Iterator[Claim]:
        best = "IBOSS / the best of the four samplers"
        for order, says in (
            ("permuted", "Permuting the columns"),
            ("reversed", "(Our check) reversing them"),
        ):
            yield _claim(
                f"{says} changes little",
                f"{order} / original",
                ALIKE,
                lambda n, order=order: ratio(  # type: ignore[misc]
                    *(self.values("slopes", each, 5, n, "column order") for each in (order, "original"))
                ),
                _each("n", self.settings.sizes),
            )
        yield _claim(
            "With interactions IBOSS still leads",
            best,
            BELOW_1,
            lambda case: self.over(SAMPLERS, "slopes", case, of="interactions"),
            _cases(1, 2),
        )
        yield _claim(
            "With unequal variances it still leads",
            best,
            BELOW_1,
            lambda c: self.over(SAMPLERS, "unequal", c),
            _cases(1, 4),
        )
        n = self.settings.penalised_sizes[-1]
        yield _claim(
            "With an elastic net it leads in prediction",
            f"IBOSS / the better of UNI and LEV, n = {short(n)}",
            BELOW_1,
            lambda case: self.over(["UNI", "LEV"], "prediction", case, n, "elastic net"),
            _cases(1, 2, 3, 4),
        )
        methods = ("IBOSS", *SAMPLERS, "DC", "FULL")
        yield _claim(
            "Under a wrong model no method dominates",
            "each method / the best other one, in the worst of its four measures",
            ABOVE_1,
            lambda method: max(
                ratio(self.values(measure, method, 4), self.values(measure, other, 4))
                for measure in (f"{term} {of}" for term in WRONG_TERMS for of in ("slopes", "prediction"))
                for other in methods
                if other != method
            ),
            {method: method for method in methods},
        )

    def large_data(self) -> Iterator[Claim]:
        for case, word, span in (
            (1, "better than", ABOVE_1),
            (4, "level with", ALIKE),
            (6, "worse than", BELOW_1),
        ):
            yield _claim(
                f"Case {case}: DC is {word} IBOSS",
                "IBOSS / DC",
                span,
                lambda n, case=case: self.over(["DC"], "slopes", case, n),  # type: ignore[misc]
                _each("n", self.settings.sizes),
            )
        for says, k, reported in (("is 13.57 at k = 100", 100, 13.57), ("falls to 0.00787", 10**5, 0.00787)):
            yield _claim(
                f"Case 1, n = 5e6: the MSE {says}",
                f"MSE at k = {short(k)}",
                about(reported),
                lambda k: mean(self.find("long stream", "slopes", n=5_000_000, k=k)),
                {"": k},
            )
        yield _claim(
            "IBOSS takes less CPU time than FULL: 0.90, 0.27 and 0.070 of it at p = 10, 100 and 500",
            f"IBOSS / cross-products, n = {short(self.settings.timed_n)}",
            BELOW_1,
            lambda p: ratio(*(self.find("cpu time", "seconds", method=m, p=p) for m in ("IBOSS", "FULL"))),
            _each("p", self.settings.timed_widths),
        )
        yield _claim(
            "(Our check) exact errors equal realised ones",
            "the selector's squared error / the exact MSE, over all cases and n",
            about(1),
            lambda _: mean(
                np.mean(
                    [
                        self.values("realised", "IBOSS", case, n) / self.values("slopes", "IBOSS", case, n)
                        for case in range(1, 7)
                        for n in self.settings.sizes
                    ],
                    axis=0,
                )
            ),
        )

    def refined(self) -> Iterator[Claim]:
        """The refined fit is not the paper's, and neither are these claims."""
        yield _claim(
            "(Our addition) the refined fit's slopes are as accurate as FULL's",
            "REFINED / FULL",
            (0, 1.05),
            lambda case: ratio(*(self.values("slopes", method, case) for method in ("REFINED", "FULL"))),
            _cases(1, 2, 3, 4, 5, 6),
        )
        yield _claim(
            "(Our addition) under a wrong model it predicts as FULL does",
            "REFINED / FULL",
            ALIKE,
            lambda term: ratio(*(self.values(f"{term} prediction", m, 4) for m in ("REFINED", "FULL"))),
            {term: term for term in WRONG_TERMS},
        )


def _quotient(top: Figure, bottom: Figure) -> Figure:
    """Of figures from independent draws."""
    value = top.value / bottom.value
    return Figure(
        value, value * math.hypot(top.error / top.value, bottom.error / bottom.value), top.repetitions
    )
