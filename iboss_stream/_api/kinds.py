"""Models of any kind: made from keywords, or opened from saved state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from iboss_stream._api.base import wrap_state
from iboss_stream._api.grouped import Grouped
from iboss_stream._api.selector import Selector
from iboss_stream._api.windowed import Windowed
from iboss_stream._errors import OptionError, option
from iboss_stream._options import Path, SplitKeywords
from iboss_stream._state import saved
from iboss_stream._state.options import FADING
from iboss_stream._state.state import State
from iboss_stream._windows.windowing import check_time_options

AnyModel = Selector | Grouped | Windowed
_CLASSES: dict[str, type[AnyModel]] = {"selector": Selector, "grouped": Grouped, "windowed": Windowed}


def load(path: Path) -> Any:
    """Open a saved state of any kind. It runs no code from the file.

    Parameters
    ----------
    path
        A file from `save`, or from a command's `--save`.

    Returns
    -------
    Selector, Grouped or Windowed
        Ready to answer, go on or merge.

    Raises
    ------
    StateError
        If the file is missing, damaged or from a newer release.
    """
    return _model_around(saved.read(path))


def from_bytes(data: bytes) -> AnyModel:
    """The inverse of `to_bytes`, for a model of any kind."""
    return _model_around(saved.restore(data, "the state"))


def _model_around(state: State) -> AnyModel:
    return wrap_state(_CLASSES[state.store.kind], state)


def model_of(options: Mapping[str, Any]) -> AnyModel:
    """From the keywords of all three classes, as `options` gives them. One that is None is left out."""
    fading = FADING if options.get("half_life") is not None else ()
    names = [name for name in SplitKeywords.__annotations__ if name not in fading]
    own = {name: value for name, value in options.items() if name not in names}
    split = {name: options[name] for name in names if options.get(name) is not None}
    of_groups = {name: split[name] for name in ("by", "max_groups") if name in split}
    of_windows = {name: value for name, value in split.items() if name not in of_groups}

    selector = Selector(**own)
    model: Selector | Grouped = selector
    if of_groups:
        if "by" not in of_groups:
            raise OptionError(f"{option('max_groups')} needs {option('by')}")
        # Windows take their limit of memory from the groups.
        memory = {"max_memory": of_windows.pop("max_memory")} if "max_memory" in of_windows else {}
        model = Grouped(selector, **of_groups, **memory)
    if not of_windows:
        check_time_options(model.options)
        return model
    if "window" not in of_windows:
        name = next(iter(of_windows))
        other = f" or {option('half_life')}" if name in FADING else ""
        raise OptionError(f"{option(name)} needs {option('window')}{other}")
    return Windowed(model, **of_windows)
