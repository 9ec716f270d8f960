"""The private paths that pickles of earlier releases name, served from where the code is now.

It is imported only when one of the package's modules is not found. So a name that a released pickle holds
either stays in its module, or the whole module goes and is listed in `_MOVED`.
"""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from iboss_stream._data.batch import Columns
from iboss_stream._data.skips import Skip
from iboss_stream._design.design import Design
from iboss_stream._design.formula import parse
from iboss_stream._design.terms import FormulaDesign
from iboss_stream._inference.data import FitData, KeptRows
from iboss_stream._inference.lstsq import Observations
from iboss_stream._inference.subdata import Subdata
from iboss_stream._intake.intake import predictors

_UNCHANGED_FIELDS = {
    "n",
    "means",
    "selected_on",
    "cross",
    "cross_columns",
    "seed",
    "skipped",
    "left_out",
    "notes",
    "encode",
}


class _ReleasedDesign(Design):
    """An estimate of release 0.1.0 holds the bound method `encode`."""

    def encode(self, X: object, empty_levels: Sequence[int] = ()) -> np.ndarray:
        return self.matrix(predictors(X, self.wanted), empty_levels)


class _ReleasedFormulaDesign(FormulaDesign, _ReleasedDesign):
    pass


class _ReleasedFitData(FitData):
    """Release 0.1.0 stored the subdata and the sample whole, so they stand where `FitData` caches them."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        if "selected" in old:  # opened before, and pickled again
            vars(self).update(old)
            return
        subdata = old["subdata"]
        sampled = _kept_rows(old["sample"])
        vars(self).update(
            {name: value for name, value in old.items() if name in _UNCHANGED_FIELDS},
            subdata=subdata,
            sample=old["sample"],
            weight=float(old["n"]),
            selected=_kept_rows(subdata),
            sampled=sampled,
            full=old["cross"] is not None,
            features=subdata.features,
            target=subdata.target,
            heap_columns=(),
            streams=(),
            others=sampled.values.take(old["outside"]),
        )


def _kept_rows(table: Subdata) -> KeptRows:
    """Only the tables and `others` read identities and heaps, and those are already there."""
    unused = np.zeros((len(table), 3), np.int64)
    return KeptRows(Observations(table.X, table.y), unused, unused[:, 0])


_MOVED: dict[str, dict[str, object]] = {
    # Release 0.1.0
    "_sources.batch": {"Wanted": Columns},
    "_sources.design": {"Design": _ReleasedDesign},
    "_sources.formula": {"parse": parse},
    "_sources.skips": {"Skip": Skip},
    "_sources.terms": {"FormulaDesign": _ReleasedFormulaDesign},
    # Release 0.2.0, also where it opened a pickle of 0.1.0 and wrote it again
    "_inference.snapshot": {"Snapshot": _ReleasedFitData, "_ReleasedFitData": _ReleasedFitData},
    "_run": {},
    "_run.intake": {"predictors": predictors},
    "_sources": {"Design": _ReleasedDesign, "FormulaDesign": _ReleasedFormulaDesign},
}


_RENAMED = {
    "_core": "_sketch",
    "_core.crossproducts": "_sketch.crossproducts",
    "_core.stream_blocks": "_sketch.kernels.stream_blocks",
    "_model": "_state",
    "_model.design": "_design.design",
    "_model.formula": "_design.formula",
    "_model.intake": "_intake.intake",
    "_model.keyed_views": "_api.keyed_views",
    "_model.level_names": "_design.level_names",
    "_model.terms": "_design.terms",
    "_model.views": "_api.views",
}


class _MovedLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        names = (
            _MOVED[old] if old in _MOVED else vars(importlib.import_module(f"iboss_stream.{_RENAMED[old]}"))
        )
        vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def moved_module(name: str) -> ModuleSpec | None:
    """How to import a module of an earlier release, or None if there was none of this name."""
    if name.partition(".")[2] not in _MOVED | _RENAMED:
        return None
    return ModuleSpec(name, _MovedLoader(), is_package=True)
