"""Which columns of a file are the ones asked for."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from urllib.parse import unquote

from iboss_stream._batches import choice as rule
from iboss_stream._batches.batch import Columns, FilterColumns
from iboss_stream._batches.spelling import EMPTY, NUMBER, TEXT, TIME, fold
from iboss_stream._errors import InputError, listing, option, unknown_column
from iboss_stream._options import unused_name
from iboss_stream._read.files.missing import Missing
from iboss_stream._read.files.options import MAX_COLUMNS, ReadOptions

UNNAMED = "is unnamed like a row index"
HOLDS_TEXT = "holds text"
_REASONS = {
    TEXT: HOLDS_TEXT,
    TIME: "holds times that count only if named",
    EMPTY: "is empty",
    rule.UNNAMED: UNNAMED,
}
_FOLDER_KEY = re.compile(r"(?<![^/\\])([^/\\=]+)=([^/\\]*)(?=[/\\])")


def check_width(width: int, where: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{where} has more columns than the limit of {MAX_COLUMNS:,}")


def folder_keys(path: str) -> dict[str, str]:
    """The values that folders such as year=2024 give to all rows of a file."""
    pairs = ((unquote(name), unquote(value)) for name, value in _FOLDER_KEY.findall(path))
    return {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def renamed(names: Sequence[str], options: ReadOptions, where: str) -> Sequence[str]:
    """The names that the user gave. A file that has them already knows their order best."""
    given = options.columns
    if given is None or set(map(fold, given)) <= set(map(fold, names)):
        return names
    if len(given) != len(names):
        raise InputError(
            f"{option('columns')} gives {len(given)} names, but {where} has {len(names)} columns"
        )
    return given


class Header:
    """The names of a file's columns, made unique. The third is column_3 if it has none."""

    def __init__(self, cells: Sequence[str], where: str, hint: str = "") -> None:
        """The `hint` ends the error for a column that is not there."""
        check_width(len(cells), where)
        self.where = where
        self._hint = hint
        self.names: list[str] = []
        self.unfit: dict[str, str] = {}
        """Columns that become features only when named, each with the reason."""
        self.repeats: dict[str, str] = {}
        """For each later column of the same name, the first one."""
        taken = {cell.strip() for cell in cells}
        times = Counter[str]()
        for number, cell in enumerate(cells, 1):
            name = first = cell.strip() or f"column_{number}"
            times[first] += 1
            if times[first] > 1 or (not cell.strip() and name in taken):
                name = unused_name(f"{first}_{times[first]}", taken)
                self.repeats[name] = first
                self.unfit[name] = f"repeats the name {first!r}"
            if not cell.strip():
                self.unfit[name] = UNNAMED
            self.names.append(name)
            taken.add(name)
        self.places = {name: at for at, name in enumerate(self.names)}
        self.keys = {name: value for name, value in folder_keys(where).items() if name not in taken}
        self.unfit |= dict.fromkeys(self.keys, "is a folder key that counts only if named")
        self._folded = defaultdict[str, list[str]](list)
        for name in (*self.names, *self.keys):
            self._folded[fold(name)].append(name)

    def has(self, name: str) -> bool:
        return bool(self._folded.get(fold(name)))

    def find(self, name: str) -> str:
        close = self._folded.get(fold(name))
        if not close:
            error = unknown_column(name, [*self.names, *self.keys], self.where)
            raise InputError(f"{str(error).rstrip('?')}. {self._hint}") if self._hint else error
        if name.strip() in close:
            return name.strip()
        if len(close) > 1:
            raise InputError(f"{name!r} could be {listing(close)} in {self.where}; spell it as the file does")
        return close[0]


class Plan:
    """What is taken from one file. Its lists have the names that the file has, and no keys of folders."""

    def __init__(self, wanted: Columns, header: Header, left_out: dict[str, str]) -> None:
        self.wanted = wanted
        self.left_out = left_out
        self.found = {name: header.find(name) for name in wanted.names}

        def in_file(names: Iterable[str]) -> list[str]:
            return [
                name for name in dict.fromkeys(map(self.found.__getitem__, names)) if name in header.places
            ]

        self.numbers = in_file(wanted.numbers)
        self.labels = in_file(wanted.labels)
        self.used = in_file(wanted.names)
        fitted = replace(wanted, filter=FilterColumns())
        self.summed = in_file(replace(fitted, time=None).numbers)
        """Those that a row of totals would add up."""
        times = Counter(self.found[name] for name in fitted.numbers)
        if twice := [name for name in fitted.numbers if times[self.found[name]] > 1]:
            raise InputError(f"{listing(twice)} name the same column of {header.where}")


class Choice:
    """What the files of one reading share: the options, and the features of the first file with rows."""

    def __init__(
        self,
        wanted: Columns,
        options: ReadOptions,
        total_bytes: int = 0,
        as_label: Callable[[str], bool] | None = None,
    ) -> None:
        """With `as_label`, every named column that is no feature comes as labels, as do those it picks."""
        self._as_label = as_label
        self.wanted = wanted
        self.discovers = wanted.features is None
        self.is_predicting = wanted.target is None and not (self.discovers or wanted.whole)
        """Then each row is owed a line of the output, whatever it holds."""
        self.options = options
        self.total_bytes = total_bytes
        self.missing = Missing(options.missing)
        self._known: set[str] = set()

    @property
    def is_open(self) -> bool:
        return self.wanted.features is None

    def asked(self, where: str) -> set[str]:
        """The folded names that a file itself must have."""
        return set(map(fold, self.wanted.names)) - set(map(fold, folder_keys(where)))

    def plan(self, header: Header, preview: rule.Preview, types: Mapping[str, str] | None) -> Plan:
        """What to take from a file. `types` has the kind of each column, where the format declares it."""
        if self.is_open:
            wanted, left_out = self._choose(header, preview, types)
            return Plan(wanted, header, left_out)
        return Plan(self.wanted, header, self.late(header.names, header.where))

    def _choose(
        self, header: Header, preview: rule.Preview, types: Mapping[str, str] | None
    ) -> tuple[Columns, dict[str, str]]:
        """The columns with this file's features, and those left out, each with its reason."""
        found = {name: header.find(name) for name in self.wanted.names}
        named = {found[name] for name in self.wanted.reserved}
        names = [*header.names, *header.keys]
        # A column of numbers may be empty and one of text may spell numbers. Any other type is a verdict.
        known = {name: kind for name, kind in (types or {}).items() if kind not in (NUMBER, TEXT)}
        candidates = [name for name in names if name not in named]
        profile = rule.profile_columns(preview, candidates, known | header.unfit)
        if types is not None and not profile.rows:
            profile = replace(profile, known={**types, **header.unfit})
        features, reasons = rule.choose_features(profile, named)

        wanted = replace(self.wanted, features=features)
        if self._as_label:
            reasons = {name: why for name, why in reasons.items() if why == UNNAMED}
            unnamed_or_plain = {*reasons, *(name for name in features if not self._as_label(name))}
            labels = (name for name in candidates if name not in unnamed_or_plain)
            wanted = replace(wanted, labels=(*wanted.labels, *labels))
        if profile.rows or types is not None:  # a header alone settles nothing
            self.wanted = wanted
            self._known = set(map(fold, names))
        return wanted, {name: _REASONS.get(reason, reason) for name, reason in reasons.items()}

    def late(self, names: Iterable[str], where: str) -> dict[str, str]:
        """The columns among these that came too late to be chosen, each reported once."""
        if not self.discovers or len(self._known) > MAX_COLUMNS:
            return {}
        new = [name for name in names if fold(name) not in self._known]
        self._known.update(map(fold, new))
        return dict.fromkeys(new, f"first appears in {where} after the features were chosen")
