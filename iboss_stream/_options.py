"""The one definition of each list of options. It loads nothing heavy, so that a command's help is quick."""

from __future__ import annotations

import datetime as dt
import itertools
import operator
import os
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

from iboss_stream._errors import OptionError, option
from iboss_stream._guesses import check_keywords

Penalty = Literal["ridge", "lasso", "elasticnet"]
Method = Literal["iboss", "refined", "weighted", "uniform", "full", Penalty]
Cov = Literal["classic", "hc3", "robust", "cluster"]
Interval = Literal["prediction", "confidence"]
OnInvalid = Literal["auto", "skip", "raise"]
OnLimit = Literal["raise", "skip"]
Format = Literal["csv", "json", "parquet", "arrow", "xlsx", "npy"]
ValueFormat = Literal["auto", "json", "csv", "arrow", "avro", "protobuf"]
TimeUnit = Literal["s", "ms", "us", "ns"]
Duration = str | dt.timedelta
Bounds = Mapping[str, tuple[float | None, float | None]]
Path = str | os.PathLike[str]

EACH_ROW = "_row"
"""As `cluster`, it makes each row a cluster of its own."""


class ModelKeywords(TypedDict, total=False):
    """The arguments of `Selector`, for the functions that make one."""

    k: int | None
    features: Sequence[str] | None
    target: str | Sequence[str] | None
    seed: int
    stream: str | None
    select_on: Sequence[str] | None
    sample_size: int | None
    bounds: Bounds | None
    on_invalid: OnInvalid
    on_limit: OnLimit
    full: bool
    formula: str | None
    refine: bool
    weight: str | None
    cluster: str | Sequence[str] | None
    absorb: str | Sequence[str] | None
    where: str | None
    time_format: str | None
    timezone: str
    assume_timezone: str | None
    half_life: Duration | float | None
    time: str | None
    time_unit: TimeUnit | None
    threads: int | None


class ReadKeywords(TypedDict, total=False):
    """How to read files. Whatever is left out is detected."""

    format: Format | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    columns: Sequence[str] | None
    skip_lines: int
    missing: Sequence[str | float]
    sheet: str | None
    totals: bool | None


class FitKeywords(ModelKeywords, ReadKeywords, total=False):
    """For the functions that both make a selector and read a source."""


class RollingKeywords(ReadKeywords, total=False):
    """The options of a model that `rolling` takes."""

    formula: str | None
    features: Sequence[str] | None
    target: str | None
    weight: str | None
    where: str | None
    bounds: Bounds | None
    on_invalid: OnInvalid
    time_format: str | None
    timezone: str
    assume_timezone: str | None


class SelectKeywords(ReadKeywords, total=False):
    """Those of models that bear on `select_rows`, and those for files."""

    on_invalid: OnInvalid
    on_limit: OnLimit
    max_memory: int
    time_format: str | None
    timezone: str
    assume_timezone: str | None
    threads: int | None


class SplitKeywords(TypedDict, total=False):
    """The arguments of `Grouped` and `Windowed`."""

    by: str | list[str] | None
    max_groups: int | None
    window: Duration | int | None
    step: Duration | int | None
    time: str | None
    grace: Duration | None
    time_unit: TimeUnit | None
    offset: Duration | None
    keep: int | None
    max_panes: int | None
    max_memory: int


class ShardKeywords(ModelKeywords, SplitKeywords, total=False):
    """For the functions that make a model of any kind."""


class ShardFileKeywords(ShardKeywords, ReadKeywords, total=False):
    """For those that also read files."""


def split_keywords(
    options: Mapping[str, Any], known: type = FitKeywords
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for the model, and those for reading files."""
    check_keywords(options, known.__annotations__)
    own = {name: value for name, value in options.items() if name not in ReadKeywords.__annotations__}
    return own, {name: value for name, value in options.items() if name not in own}


def check_anytime(anytime: bool, has_half_life: bool) -> None:
    if anytime and has_half_life:
        raise OptionError(
            f"{option('anytime', True)} is not available with {option('half_life')}: its errors never "
            "shrink, so over endless looks any interval will miss"
        )


def check_integer(name: str, value: Any, least: int) -> int:
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = least - 1
    if not least <= number < 2**63 or isinstance(value, bool):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return number


def check_limit(name: str, value: Any) -> int | None:
    return None if value is None else check_integer(name, value, 1)


def check_names(name: str, given: Any) -> tuple[str, ...]:
    if isinstance(given, set | frozenset) or not hasattr(given, "__iter__"):
        raise OptionError(f"{name} must be a list of names, in order, not {given!r:.80}")
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    for earlier, later in itertools.pairwise(sorted(names)):
        if earlier == later:
            raise OptionError(f"{name} names {later!r} twice")
    return names


def unused_name(name: str, taken: Container[str]) -> str:
    """The name, with as many underscores after it as keep it apart from those taken."""
    while name in taken:
        name += "_"
    return name


def columns_in(name: str) -> tuple[str, ...]:
    """Those that a name in `absorb` or `cluster` combines, as "a^b" does. A column may stand in backticks."""
    parts = re.split(r"\^(?=[^`]*(?:`[^`]*`[^`]*)*$)", name)  # at each ^ that is outside backticks
    if len(parts) > 1:
        parts = [part.strip() for part in parts]
    if not all(parts):
        raise OptionError(f"{name!r:.80} needs a column on each side of '^'. Put an odd name in backticks")
    return tuple(part[1:-1] if re.fullmatch("`.+`", part) else part for part in parts)


def combination(columns: Sequence[str]) -> str:
    """The inverse of `columns_in`."""
    is_alone = len(columns) == 1

    def spelt(name: str) -> str:
        is_odd = "^" in name or name == EACH_ROW or not (is_alone or name == name.strip())
        return f"`{name}`" if is_odd else name

    return "^".join(map(spelt, columns))


class FormulaParts(NamedTuple):
    """The texts in fixest's "model | effects | endogenous ~ instruments"."""

    model: str
    effects: str
    """With its bar."""
    endogenous: str | None = None
    instruments: str | None = None


def unquoted(text: str) -> str:
    """With each name in backticks or quotes masked, since a bar or a tilde there is no operator."""
    return re.sub(r"""([`'"]).*?\1""", lambda quoted: "_" * len(quoted[0]), text)


def formula_parts(text: str) -> FormulaParts:
    """It only cuts the text, whose parts may still be wrong."""
    masked = unquoted(text)
    first_bar = len(masked.partition("|")[0])
    last_bar = masked.rfind("|")
    tilde = masked.rfind("~")
    if not 0 <= masked.find("~") < last_bar < tilde:
        return FormulaParts(text[:first_bar], text[first_bar:])
    return FormulaParts(
        text[:first_bar], text[first_bar:last_bar], text[last_bar + 1 : tilde], text[tilde + 1 :]
    )
