"""What a method or a covariance may need a model to have kept, and what to say when it has not."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from iboss_stream._errors import option
from iboss_stream._inference.fits.data import FitData
from iboss_stream._options import formula_parts

LEAST_SPARE_ROWS = 10
"""With fewer, robust intervals are needlessly wide: 2.8 times the classic ones for five rows."""


@dataclass(frozen=True, eq=False)
class Need:
    in_options: Callable[[Mapping[str, Any]], bool]
    """Whether a model with these options keeps it. This is known before any row is read."""
    in_data: Callable[[FitData], bool]
    """Whether a state holds it."""
    refusal: Callable[[], str]
    """The message, less its subject. It is made late, because a command names options by their flags."""
    implies: Mapping[str, Any] = field(default_factory=dict)
    """Options that are off by default, and are turned on where one call both makes a model and asks it."""
    lack: Callable[[], str] = str
    """Why a default that needs it gave way to another. It follows "since"."""


def _absorbs(options: Mapping[str, Any]) -> bool:
    return bool(options["absorb"] or formula_parts(options["formula"] or "").effects)


def _has_keys(options: Mapping[str, Any]) -> bool:
    """Cross-products by key are always exact."""
    return options["cluster"] is not None or _absorbs(options)


EXACT_CROSS_PRODUCTS = Need(
    in_options=lambda options: options["full"] or options["k"] == 0 or _has_keys(options),
    in_data=lambda data: data.full,
    refusal=lambda: f"needs exact cross-products from the first row on: use {option('full', True)}",
    implies={"full": True},
)
CROSS_PRODUCTS = Need(
    in_options=lambda options: options["refine"] or EXACT_CROSS_PRODUCTS.in_options(options),
    in_data=lambda data: data.has_overall_fit,
    refusal=lambda: (
        "is not available: it needs sums kept from the first row on. "
        f"There are none with {option('refine', False)}, in a state saved by release 0.1.0 (format "
        "version 1), or after a merge with either. Read the data again into a new state, or use "
        f"{option('method', 'weighted')}, which also aims at the fit to all rows"
    ),
    lack=lambda: (
        f"the state has no sums of all rows: some came with {option('refine', False)}, or from release 0.1.0"
    ),
)
BLOCKS = Need(
    in_options=CROSS_PRODUCTS.in_options,
    in_data=lambda data: data.blocks is not None or data.absorbed is not None,
    refusal=lambda: (
        "is not available: it needs the cross-products of blocks of the stream, kept from the first row on. "
        "There are none in a state saved in format version 1 or 2 (releases 0.1.0 and 0.2.0), or after a "
        "merge with one, and there may be none in a state that absorbs effects. Read the data again into a "
        "new state"
    ),
    lack=lambda: (
        f"the state has no blocks: some rows came with {option('refine', False)}, or before release 0.3.0, "
        "or its absorbed effects left no room for them"
    ),
)
STAND_INS = Need(
    in_options=lambda options: not _absorbs(options) or options["cluster"] is None,
    in_data=lambda data: data.absorbed is None or bool(data.stand_ins),
    refusal=lambda: (
        "is not available: with absorbed effects it needs sums by level and by block. There are none with "
        f"{option('cluster')}, in a state saved before format version 4, or after a merge with one"
    ),
    lack=lambda: "the state has no sums by level or by block: some rows came before format version 4",
)
SPARE_ROWS = Need(
    in_options=lambda options: True,
    in_data=lambda data: data.spare_rows >= LEAST_SPARE_ROWS,
    refusal=str,
    lack=lambda: f"there are fewer than {LEAST_SPARE_ROWS} rows beyond one for each coefficient",
)
CLUSTERS = Need(
    in_options=lambda options: options["cluster"] is not None,
    in_data=lambda data: bool(data.clusters),
    refusal=lambda: (
        f"needs sums for each cluster from the first row on: name their column with {option('cluster')}"
    ),
)
NO_INSTRUMENTS = Need(
    in_options=lambda options: formula_parts(options["formula"] or "").instruments is None,
    in_data=lambda data: data.stages is None,
    refusal=lambda: (
        "is not available with instruments. Leave it out, for two-stage least squares on all rows"
    ),
)
KEPT_ROWS = Need(
    in_options=lambda options: options["k"] != 0,
    in_data=lambda data: data.k > 0,
    refusal=lambda: f"needs kept rows, and {option('k', 0)} keeps none, nor does a half-life",
)
UNIFORM_SAMPLE = Need(
    in_options=lambda options: options["sample_size"] != 0,
    in_data=lambda data: len(data.sampled.ids) > 0,
    refusal=lambda: f"needs the uniform sample, which {option('sample_size', 0)} turns off",
)
