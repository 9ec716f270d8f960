"""One-pass linear regression on endless streams, by information-based optimal subdata selection."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from iboss_stream._errors import (
    ClusterError,
    IBOSSError,
    InputError,
    LimitError,
    MergeError,
    MissingExtraError,
    NoDataError,
    OptionError,
    PredictionWarning,
    StateError,
)

if TYPE_CHECKING:
    from iboss_stream._api.estimate import Estimate
    from iboss_stream._api.grouped import Grouped
    from iboss_stream._api.kinds import load
    from iboss_stream._api.oneshot import fit, watch
    from iboss_stream._api.rolling import rolling
    from iboss_stream._api.segments import Window
    from iboss_stream._api.selection import select_rows
    from iboss_stream._api.selector import Selector
    from iboss_stream._api.windowed import Windowed
    from iboss_stream._batches.skips import Skip
    from iboss_stream._inference.results.diagnostics import Diagnostics
    from iboss_stream._inference.results.subdata import Subdata

__version__ = "0.4.0"

__all__ = [
    "ClusterError",
    "Diagnostics",
    "Estimate",
    "Grouped",
    "IBOSSError",
    "InputError",
    "LimitError",
    "MergeError",
    "MissingExtraError",
    "NoDataError",
    "OptionError",
    "PredictionWarning",
    "Selector",
    "Skip",
    "StateError",
    "Subdata",
    "Window",
    "Windowed",
    "fit",
    "load",
    "rolling",
    "select_rows",
    "watch",
]

# Loaded on first use, so that the command's help does not wait for numba. Those that `__all__` lacks are
# types that users are handed but never make, and that pickles find here.
_HOMES = {
    "Columns": "_batches.batch",
    "Diagnostics": "_inference.results.diagnostics",
    "Estimate": "_api.estimate",
    "Selector": "_api.selector",
    "Subdata": "_inference.results.subdata",
    "Summary": "_inference.results.summary",
    "WaldTest": "_inference.results.wald",
    "Grouped": "_api.grouped",
    "Skip": "_batches.skips",
    "Window": "_api.segments",
    "Windowed": "_api.windowed",
    "fit": "_api.oneshot",
    "load": "_api.kinds",
    "rolling": "_api.rolling",
    "select_rows": "_api.selection",
    "watch": "_api.oneshot",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


class _ReleasedModules:
    """The last finder asked. It serves the private modules that old pickles name and that have moved."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> Any:
        if not name.startswith(f"{__name__}._"):
            return None
        return importlib.import_module(f"{__name__}._migrations.pickles").released_module(name)


sys.meta_path.append(_ReleasedModules())
