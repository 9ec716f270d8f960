"""How much of the study to run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

EXPERIMENTS = ("cases", "interactions", "elastic-net", "long-stream", "largest-k", "cpu-time", "column-order")
_SIZES = (5_000, 10_000, 100_000, 1_000_000)


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's."""

    repetitions: Mapping[str, int]
    noise_draws: int = 1
    """Intervals tried on each selection, for coverage."""
    p: int = 50
    k: int = 1000
    sizes: tuple[int, ...] = _SIZES
    penalised_sizes: tuple[int, ...] = _SIZES
    subdata_sizes: tuple[int, ...] = (200, 500, 1000, 2000, 5000)
    long_n: int = 5_000_000
    long_sizes: tuple[int, ...] = (100, 1000, 10_000, 100_000)
    largest_k: int = 1_000_000
    timed_n: int = 500_000
    timed_widths: tuple[int, ...] = (10, 100, 500)


def _times(*counts: int) -> dict[str, int]:
    return dict(zip(EXPERIMENTS, counts, strict=True))


PRESETS = {
    "quick": Settings(_times(4, 3, 3, 2, 0, 2, 4), noise_draws=50, penalised_sizes=(100_000,)),
    "standard": Settings(_times(35, 20, 20, 20, 2, 2, 4), noise_draws=50, penalised_sizes=(100_000,)),
    "full": Settings(_times(1000, 1000, 1000, 1000, 1000, 10, 1000)),
}
