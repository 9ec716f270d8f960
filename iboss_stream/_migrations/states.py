"""The arrays of saved states before version 4, which had a layout for each kind of cross-products.

docs/formats.md describes the versions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from iboss_stream._batches.batch import LIMITS
from iboss_stream._design.expressions import parsing
from iboss_stream._design.formula import lone_powers
from iboss_stream._options import OnLimit, combination
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, Opened, expect, stack, unstack
from iboss_stream._sketch.kernels.lines import head_length, triangle_length
from iboss_stream._sketch.kernels.pages import ENDLESS
from iboss_stream._sketch.table import Table, triangle_cells


@dataclass
class _Version1Counts:
    n: int
    subdata_rows: int = 0
    sample_rows: int = 0


def version_4_limits(split: dict[str, Any]) -> tuple[dict[str, Any], OnLimit]:
    """The default limits on counts, and the default `keep`, are lifted. A limit that was set still skips."""
    keywords = split["keywords"]
    lifted = {name: None for name in ("max_groups", "max_panes") if keywords.get(name) == 10_000}
    split = split | {"keywords": keywords | lifted, "may_end": split.get("keep") == 10}
    reached = {LIMITS.get(tally["reason"]) for tally in split["unplaced"]} - {None, "max_memory", *lifted}
    return split, "skip" if reached else "raise"


def version_4_keys(cluster: str | Sequence[str] | None, absorb: Sequence[str] | None) -> dict[str, Any]:
    """The two options. A name was that of one column, and a list of clusters meant their combinations."""
    columns = [cluster] if isinstance(cluster, str) else cluster
    return {
        "cluster": combination(columns) if columns else None,
        "absorb": tuple(combination([name]) for name in absorb) if absorb else None,
    }


def version_4_formula(text: str | None) -> str | None:
    """A power of a single term, such as x^2, was that term. Now it is refused, so its exponent becomes 1."""
    if text is None or not ("^" in text or "**" in text):
        return text
    import formulaic

    letters = list(text)
    with parsing("formula", text, (formulaic.errors.FormulaicError, SyntaxError)):
        for _, exponent in lone_powers(formulaic.parser.DefaultFormulaParser().get_ast(text)):
            letters[exponent.source_start : exponent.source_end + 1] = "1".ljust(len(exponent.token))
    return "".join(letters)


def version_4_arrays(opened: Opened, config: SketchConfig | None, parts: int | None) -> Arrays:
    """Those of a selector, or of so many groups and panes. There is no `config` before the first row."""
    if config is None:
        return Arrays()
    if opened.version == 1:
        return _from_version_1(opened, config)
    if parts is None:
        return _from_version_3(opened.arrays(), config)
    return Arrays(stack([_from_version_3(part, config) for part in unstack(opened.arrays(), parts)]))


def _from_version_1(opened: Opened, config: SketchConfig) -> Arrays:
    """Its arrays have no names, and lie end to end in a fixed order. Every row weighed 1."""
    counts = msgspec.json.decode(opened.header, type=_Version1Counts)
    n = counts.n
    width = config.width
    arrays = Arrays()
    if n:
        sums = opened.take("f", 2, width)
        for name, count in (("subdata", counts.subdata_rows), ("sample", counts.sample_rows)):
            arrays[f"{name}.rows"] = opened.take("f", count, width)
            arrays[f"{name}.ids"] = opened.take("i", count, 3)
        line = np.hstack([n, n, *(sums / n)])
        if config.full:
            origin_and_offset = opened.take("f", 2 * width)
            scatter = opened.take("f", width, width)
            line = np.hstack([n, n, origin_and_offset, _triangle(scatter)])
        arrays.update(_one_block(n, line))
    opened.finish()
    return arrays


def _from_version_3(old: Arrays, config: SketchConfig) -> Arrays:
    """Version 2 is the same, but has no blocks and no keys. Arrays that keep their meaning stay."""
    if "n" not in old:  # no rows, or only listed ones
        return old
    n = int(old.integers("n", 1)[0])
    if not n:
        return Arrays()
    arrays = Arrays(old)
    if "cells.records" in old:
        arrays["cells.heads"] = old["cells.records"]
    if config.absorbed and not config.clustered:  # all levels shared a scatter, as if joined into one
        arrays["clusters.bits"] = np.zeros(config.absorbed, np.int64)
        arrays["clusters.scatter"] = np.tile(old.floats("clusters.scatter", 1, None), (config.absorbed, 1))
    if config.has_scatter:
        arrays.update(_blocks(old, n, config.width) | _epoch(old))
    else:
        sums = old.floats("sums", 2, config.width + 1)  # and their rounding errors; the last is the weight
        weight = sums[:, -1].sum()
        expect(weight > 0, "weight to go with its rows")
        arrays.update(_one_block(n, np.hstack([n, weight, *(sums[:, :-1] / weight)])))
    return arrays


def _blocks(old: Arrays, n: int, width: int) -> dict[str, np.ndarray]:
    """The blocks shared one origin, and the rows of the open epoch had yet to join the last."""
    closed_rows, open_rows = old.integers("products.counts", 5)[:2]
    origin, offset = old.floats("products.means", 2, width)
    if "blocks.table" in old:
        table = old.floats("blocks.table", None, head_length(width) - width + triangle_length(width))
        counts = old.integers("blocks.counts", 2)
    else:
        weight = old.floats("products.reals", 5)[0]
        scatter = old.floats("products.scatter", triangle_length(width))
        table = np.hstack([closed_rows, weight, offset, scatter])[None]
        counts = np.array([ENDLESS, n])
    expect(len(table), "blocks to go with its rows")
    origins = np.where(table[:, :1] > 0, origin, 0.0)
    lines = np.hstack([table[:, :2], origins, table[:, 2:]])
    if open_rows:
        last = Table(np.stack([lines[-1], _open_epoch(old, open_rows, width)]), width).total()
        lines[-1] = np.hstack([[last.n, last.weight], last.origin, last.mean, _triangle(last.scatter)])
    return {"blocks.counts": counts, "blocks.lines": lines}


def _open_epoch(old: Arrays, rows: int, width: int) -> np.ndarray:
    """Its line, from the products of the columns less a center, and a column of ones."""
    center = old.floats("products.pilot", 4, width)[0]
    products = old.floats("products.epoch", triangle_length(width + 1))[triangle_cells(width + 1)]
    sums = products[-1, :-1]
    weight = products[-1, -1]
    expect(weight > 0, "weight to go with its rows")
    scatter = products[:-1, :-1] - np.outer(sums / weight, sums)
    return np.hstack([rows, weight, center, sums / weight, _triangle(scatter)])


def _epoch(old: Arrays) -> dict[str, np.ndarray]:
    """Every state had a pilot, though only a long, wide one had ever fitted it."""
    pilot = old.floats("products.pilot", 4, None)
    if not pilot[1:].any() and "picks.rows" not in old:
        return {}
    end = old.integers("products.counts", 5)[2]
    salt = old.integers("products.salt", 1)[0] if "products.salt" in old else 0
    return {
        "epoch.counts": np.array([end, salt]),
        "epoch.reals": old.floats("products.reals", 5)[1:],
        "epoch.pilot": pilot,
        "picks.rows": old.get("picks.rows", pilot[:0]),
        "picks.sizes": old.get("picks.sizes", np.zeros(0)),
        "picks.keys": old.get("picks.keys", np.zeros(0, np.int64)),
    }


def _one_block(n: int, line: np.ndarray) -> dict[str, np.ndarray]:
    return {"blocks.counts": np.array([ENDLESS, n]), "blocks.lines": line[None]}


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(matrix[np.tri(len(matrix), dtype=bool)])
