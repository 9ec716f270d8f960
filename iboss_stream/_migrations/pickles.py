"""Results that were pickled before they had a version: by releases 0.1.0 to 0.3.0.

Those pickles name private classes and functions. Each is served here as an inert `_Record`, from which
`upgraded` takes the data. A module is served only if the package no longer has it. Of those that it still
has, the pickles need the name `_read.coerce.weights_in`, and the errors in `_errors`.
"""

from __future__ import annotations

import functools
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

import iboss_stream
from iboss_stream._design.key_columns import KeyColumns
from iboss_stream._migrations.labels import version_4_labels, version_4_levels
from iboss_stream._migrations.river import upgraded_model
from iboss_stream._migrations.states import version_4_formula
from iboss_stream._options import combination
from iboss_stream._sketch.table import triangle_index

_MODULES = {
    "_compat": "",
    "_core": "crossproducts stream_blocks",
    "_data": "batch skips",
    "_inference": (
        "absorbed clustered data diagnostics estimability jackknife lstsq methods misfit snapshot solution "
        "subdata summary wald"
    ),
    "_model": "design formula intake keyed_views level_names terms views",
    "_read": "coerce",
    "_run": "intake",
    "_sources": "batch design formula skips terms",
}
_PUBLIC = {name: name for name in ("Columns", "Diagnostics", "Skip", "Subdata", "Summary", "WaldTest")}
_PUBLIC["Wanted"] = "Columns"


class _Record:
    """Whatever a pickle made: `args` are what it was called with, and its attributes are its state."""

    args: tuple[Any, ...]

    def __new__(cls, *args: Any) -> _Record:
        record = super().__new__(cls)
        record.args = args
        return record

    def __getattr__(self, name: str) -> Any:
        """Two bound methods were pickled. Each stands for its object."""
        if name not in ("encode", "sorted_names"):
            raise AttributeError(name)
        return self

    def __call__(self) -> None:
        """`functools.partial` is restored only around something callable."""


class _RecordLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _served


def _served(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(iboss_stream, _PUBLIC[name]) if name in _PUBLIC else _Record


def released_module(name: str) -> ModuleSpec | None:
    """How to import a module that a released pickle names, or None if this is not one."""
    package, _, module = name.removeprefix("iboss_stream.").partition(".")
    if package not in _MODULES or (module and module not in _MODULES[package].split()):
        return None
    return ModuleSpec(name, _RecordLoader(), is_package=True)


def upgraded(kind: type, state: Any) -> dict[str, Any]:
    """The parts of a result, as format version 4 has them, from what a release pickled."""
    if kind.__name__ == "Estimate":
        return _estimate(*state)
    if isinstance(state, dict) and "params" in state:  # the river model, or a user's subclass of it
        return upgraded_model(state)
    if kind.__name__ == "Summary":
        return {"html": state["_html"]}
    if kind.__name__ == "Columns" and "filter" in state:
        state.pop("weight_is_optional", None)  # never true of the columns of a model
        own = _state_of(state["filter"])
        return state | {"filter": {name: names for name, names in own.items() if name != "dates"}}
    return state


def _state_of(record: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name != "args"}


def _named(record: Any, names: str) -> dict[str, Any]:
    """A named tuple's fields. Those that an earlier release lacked are left to their defaults."""
    return dict(zip(names.split(), record.args, strict=False))


def _estimate(data_record: Any, solution_record: Any) -> dict[str, Any]:
    old = _state_of(data_record)
    solution = _state_of(solution_record)
    solution["confined"] = solution.pop("classic_only", ())
    if solution.get("aliasing") is not None:
        solution["aliasing"] = _state_of(solution["aliasing"])
    rows = _rows(old) if old.get("streams") else _rows_from_tables(old["subdata"], old["sample"])
    told = ("selected_on", "seed", "skipped", "left_out", "notes", "where", "filtered")
    rows["provenance"] |= {name: old[name] for name in told if name in old}
    data = {
        "n": old["n"],
        "weight": old.get("weight", float(old["n"])),
        "means": old["means"],
        "full": old.get("full", old["cross"] is not None),
        **rows,
        **_sums(old, [*old["cross_columns"], -1]),
    }
    if "aliasing" not in solution and len(solution["kept"]) < len(data["features"]):
        solution["aliasing"] = _unknown_aliasing(solution["kept"], old["means"][:-1])
    return {"data": data, "solution": solution, "reader": _reader(old)}


def _unknown_aliasing(kept: np.ndarray, center: np.ndarray) -> dict[str, Any]:
    """Before 0.3.0 the relations of aliased columns were not kept, and any row was predicted without them."""
    aliased = np.delete(np.arange(len(center)), kept)
    relations = np.zeros((len(aliased), len(kept)))
    noise = np.full(len(aliased), np.inf)
    return {"kept": kept, "aliased": aliased, "center": center, "relations": relations, "noise": noise}


def _rows(old: dict[str, Any]) -> dict[str, Any]:
    def kept(record: Any) -> dict[str, Any]:
        rows = _named(record, "values ids heap raw effect_leverage")
        return rows | {
            name: _named(rows[name], "X y weights") for name in ("values", "raw") if rows.get(name)
        }

    return {
        "features": old["features"],
        "target": old["target"],
        "selected": kept(old["selected"]),
        "sampled": kept(old["sampled"]),
        "provenance": {"streams": old["streams"], "heap_columns": old["heap_columns"]},
    }


def _rows_from_tables(subdata: Any, sample: Any) -> dict[str, Any]:
    """Release 0.1.0 stored the public tables, and later ones kept them when they pickled it again."""
    tables = [vars(subdata), vars(sample)]
    heap_columns = list(dict.fromkeys(heap.rpartition(" ")[0] for heap in subdata.heap))
    heaps = [f"{name} {end}" for name in heap_columns for end in ("low", "high")]
    names = {
        at: name for rows in tables for at, name in zip(rows["_stream_number"], rows["stream"], strict=True)
    }

    def kept(rows: dict[str, Any], heap: list[int]) -> dict[str, Any]:
        ids = np.column_stack([rows["_stream_number"], rows["position"], rows["item"]]).astype(np.int64)
        return {"values": {"X": rows["X"], "y": rows["y"]}, "ids": ids, "heap": np.array(heap, np.int64)}

    streams = [(names.get(at), files) for at, files in enumerate(tables[0]["_files"])]
    return {
        "features": subdata.features,
        "target": subdata.target,
        "selected": kept(tables[0], list(map(heaps.index, subdata.heap))),
        "sampled": kept(tables[1], [0] * len(sample)),
        "provenance": {"streams": streams, "heap_columns": heap_columns},
    }


def _sums(old: dict[str, Any], columns: list[int]) -> dict[str, Any]:
    """They had every column of the design. Now they have only the model's `columns`."""
    if old["cross"] is None:
        return {"cross": None}
    cross = _named(old["cross"], "n origin mean scatter weight error missed")
    width = len(cross["origin"])
    cross = {"weight": float(cross["n"])} | {
        name: value for name, value in cross.items() if value is not None
    }
    sums: dict[str, Any] = {"cross": cross}
    if old.get("blocks") is not None:
        # A line had a count, a weight, the means less a shared origin, and a triangle. Now each has its own.
        table = vars(old["blocks"])["_table"]
        origins = np.tile(cross["origin"][columns], (len(table), 1))
        triangles = table[:, 2 + width :][:, triangle_index(width, np.mod(columns, width))]
        lines = np.hstack([table[:, :2], origins, table[:, 2 : 2 + width][:, columns], triangles])
        sums["blocks"] = {"lines": lines, "width": len(columns)}
    cross |= {name: cross[name][..., columns] for name in ("origin", "mean", "error") if name in cross}
    cross["scatter"] = cross["scatter"][np.ix_(columns, columns)]
    if old.get("clusters") is not None:
        clusters = _state_of(old["clusters"])
        clusters |= {"name": combination(clusters.pop("columns")), "size": len(clusters["scatter"])}
        sums["clusters"] = (clusters,)
        in_cells = clusters["means"].shape[1]
        cells = triangle_index(in_cells, np.mod(columns, in_cells))
        clusters |= {"scatter": clusters["scatter"][:, cells], "means": clusters["means"][:, columns]}
    if old.get("absorbed") is not None:
        sums["absorbed"] = _absorbed(_state_of(old["absorbed"]), columns) | {"means": cross["origin"]}
    return sums


def _absorbed(old: dict[str, Any], columns: list[int]) -> dict[str, Any]:
    names = {key: text for run in old["sorted_names"].runs for key, text in zip(*run.args, strict=True)}
    factors = tuple(_named(each, "column keys counts weights effects") for each in old["factors"])
    for factor in factors:
        factor["names"] = np.array([names[key] for key in factor["keys"]], object)
        factor["effects"] = factor["effects"][:, columns]
    unchanged = {name: old[name] for name in ("components", "rank", "response_scatter", "converged")}
    return unchanged | {"factors": factors, "vanished": old["vanished"][columns], "rms": old["rms"][columns]}


def _reader(old: dict[str, Any]) -> dict[str, Any]:
    design = old["encode"]
    times = None
    empty_levels: list[int] = []
    if isinstance(design, functools.partial) and len(design.args) == 4:
        _, design, times, empty_levels = design.args
    elif isinstance(design, functools.partial):  # release 0.1.0, around the design's method
        empty_levels = design.keywords["empty_levels"]
        design = design.func

    if design.args:  # a formula's design was pickled as its arguments
        formula, _, bounds, levels, *weights = design.args
        keywords = {
            "formula": version_4_formula(formula.args[0]),
            "bounds": bounds,
            "weight": next(iter(weights), None),
        }
    else:
        wanted = design.wanted
        levels = {}
        bounds = vars(design)["_bounds"]
        keywords = {"features": wanted.features, "target": wanted.target, "bounds": bounds}
        keywords["weight"] = wanted.weight
    absorb = tuple(factor.args[0] for factor in old["absorbed"].factors) if old.get("absorbed") else ()
    # An estimate is merged with nothing, so its absorbed levels may as well keep their keys.
    old_names = (*absorb, *version_4_labels(KeyColumns(), levels, (), None).old_names)
    return {
        "keywords": keywords,
        "absorb": tuple(combination([name]) for name in absorb),
        "levels": version_4_levels(levels, old_names),
        "old_names": old_names,
        "empty_levels": list(empty_levels),
        "times": times,
    }
