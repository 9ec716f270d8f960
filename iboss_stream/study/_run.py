"""The study as a list of steps, each one repetition of one experiment."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from iboss_stream.study import _experiments as experiments
from iboss_stream.study._cases import NAMES
from iboss_stream.study._presets import EXPERIMENTS, Settings
from iboss_stream.study._results import Key


class Step(NamedTuple):
    experiment: str
    repetition: int


def plan(settings: Settings) -> list[Step]:
    """The experiments advance together, so a run that is stopped early has some of each."""
    counts = settings.repetitions
    steps = [Step(name, at) for name, count in counts.items() for at in range(count)]
    return sorted(steps, key=lambda step: step.repetition / counts[step.experiment])


def measure(step: Step, settings: Settings, seed: int) -> list[tuple[Key, float]]:
    """The outcome depends on the step and the seed, not on which other steps are run."""
    parts: dict[str, tuple[Callable[..., experiments.Measured], Any]] = {
        "cases": (experiments.cases, NAMES),
        "interactions": (experiments.interactions, [1, 2]),
        "elastic-net": (experiments.elastic_net, [1, 2, 3, 4]),
        "long-stream": (experiments.long_stream, [settings.long_sizes]),
        "largest-k": (experiments.long_stream, [[settings.largest_k]]),
        "cpu-time": (experiments.cpu_time, settings.timed_widths),
        "column-order": (experiments.column_order, settings.sizes),
    }
    experiment, variants = parts[step.experiment]
    rng = np.random.default_rng([seed, EXPERIMENTS.index(step.experiment), step.repetition])
    draw = experiments.Draw(rng, seed)
    with threadpool_limits(1):  # idle BLAS threads spin, and would count as CPU time
        return [found for variant in variants for found in experiment(variant, settings, draw)]
