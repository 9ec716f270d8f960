"""What the repetitions measured, and the Monte Carlo error of what is derived from it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Key(NamedTuple):
    """One quantity. Each repetition of its experiment adds a value."""

    experiment: str
    measure: str
    method: str
    case: int
    n: int
    k: int
    p: int


class Figure(NamedTuple):
    value: float
    error: float
    """One standard error; NaN after a single repetition."""
    repetitions: int

    def __str__(self) -> str:
        if not self.error > 0:
            return f"{self.value:.3g}"
        sure = math.floor(math.log10(self.value)) - math.floor(math.log10(self.error))
        return f"{self.value:#.{min(max(sure + 2, 2), 4)}g}".rstrip(".") + f" ± {self.error:.2g}"


class Results:
    def __init__(self) -> None:
        self.values: dict[Key, list[float]] = {}

    def add(self, repetition: Iterable[tuple[Key, float]]) -> None:
        """Take in a whole repetition, or nothing of it, so that values stay paired."""
        for key, value in list(repetition):
            self.values.setdefault(key, []).append(float(value))

    def keys(self, experiment: str, measure: str, **fields: object) -> list[Key]:
        fields |= {"experiment": experiment, "measure": measure}
        return [key for key in self.values if all(getattr(key, name) == fields[name] for name in fields)]

    def find(self, experiment: str, measure: str, **fields: object) -> np.ndarray:
        """The values of the one quantity that fits. KeyError if it was not measured."""
        keys = self.keys(experiment, measure, **fields)
        if not keys:
            raise KeyError((experiment, measure, fields))
        (key,) = keys
        return np.array(self.values[key])


def mean(values: Iterable[float]) -> Figure:
    array = np.fromiter(values, float)
    error = array.std(ddof=1) / math.sqrt(len(array)) if len(array) > 1 else math.nan
    return Figure(float(array.mean()), float(error), len(array))


def ratio(top: np.ndarray, bottom: np.ndarray) -> Figure:
    """The ratio of the means of paired values, with its error by the delta method."""
    value = top.mean() / bottom.mean()
    return mean(value + (top - value * bottom) / bottom.mean())


def short(count: int) -> str:
    """5000 as 5e3, the way the paper writes its sizes."""
    digits = str(count).rstrip("0")
    return f"{digits}e{len(str(count)) - 1}" if len(digits) == 1 and count > 1000 else str(count)
