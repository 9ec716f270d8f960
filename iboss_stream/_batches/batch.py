"""The one shape in which data reach a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.cells import is_nameless
from iboss_stream._batches.column import Fault, Labels, NumberColumn, reject
from iboss_stream._batches.files_read import FileMark, ReadWith
from iboss_stream._errors import InputError
from iboss_stream._pickling import Versioned

# The reasons for which a row is skipped. They are the keys of `skipped`, and are saved with a model.
MISSING = "missing"
INFINITE = "infinite"
OUT_OF_BOUNDS = "out_of_bounds"
MALFORMED = "malformed"
UNKNOWN_LEVEL = "unknown_level"
UNDEFINED = "undefined"
NO_ZONE = "no_zone"
MIXED_DATES = "mixed_dates"
LATE = "late"
TOO_MANY_GROUPS = "too_many_groups"
TOO_MANY_PANES = "too_many_panes"
TOO_MANY_CELLS = "too_many_cells"
OUT_OF_MEMORY = "out_of_memory"
LIMITS = {TOO_MANY_GROUPS: "max_groups", TOO_MANY_PANES: "max_panes", OUT_OF_MEMORY: "max_memory"}
"""The option behind each limit that has one."""

_LAST_POSITION = 2**62  # leaves room in an int64 to add a batch's size


@dataclass(frozen=True)
class FilterColumns:
    """The columns that are read for the filter alone."""

    numbers: tuple[str, ...] = ()
    """They are handed over in `Batch.extra`."""
    labels: tuple[str, ...] = ()
    """They are among `Columns.labels` too."""
    eligible: tuple[str, ...] = ()
    """Those of either kind that may still be chosen as features."""


@dataclass(frozen=True)
class Columns(Versioned):
    """The columns that a reader is asked for."""

    __module__ = "iboss_stream"
    _records = MappingProxyType({"filter": FilterColumns})

    features: tuple[str, ...] | None
    """Numeric columns, in order. None while they are still to be chosen."""
    target: str | None
    """None when only covariates are needed, as for predictions."""
    labels: tuple[str, ...] = ()
    """Columns to hand over as `Labels`, for categorical terms and group keys."""
    weight: str | None = None
    time: str | None = None
    """The event time, which every route also reads from ISO text."""
    filter: FilterColumns = FilterColumns()
    time_label: str | None = None
    """The one of `labels` that is read only for its event times, which have a stated format."""
    cluster: tuple[str, ...] = ()
    """Those of `labels` that are read only to tell clusters apart."""
    extra: tuple[str, ...] = ()
    """Numeric columns that the model keeps and a prediction does not need: more responses, instruments."""
    extra_labels: tuple[str, ...] = ()
    """Those of `labels` of which the same holds."""
    whole: bool = False
    """Whether all other columns are wanted too, for a few of the rows. See `Batch.originals`."""

    @property
    def numbers(self) -> tuple[str, ...]:
        """Every column that is read as numbers, once, with the target last."""
        named = (*(self.features or ()), *self.extra, self.weight, self.time, *self.filter.numbers)
        others = dict.fromkeys(name for name in named if name is not None and name != self.target)
        return tuple(others) if self.target is None else (*others, self.target)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.numbers, *self.labels)))

    @property
    def reserved(self) -> set[str]:
        """The columns that have a role already, and so are not to be chosen as features."""
        return set(self.names).difference(self.filter.eligible)

    @property
    def predictors(self) -> Columns:
        """The columns that a prediction needs."""
        unneeded = (*self.filter.labels, self.time_label, *self.cluster, *self.extra_labels)
        labels = tuple(name for name in self.labels if name not in unneeded)
        return Columns(self.features, None, labels)


@dataclass(frozen=True)
class Remarks:
    """What a reader has to say that comes with no rows. See the same members of `Batch`."""

    notes: Sequence[str] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)
    finished: FileMark | None = None
    """A file that has been read to its end."""
    passed: Sequence[str] = ()
    """Files that are not read, since the model has their rows."""


class Originals(NamedTuple):
    """A batch's rows as its source has them, with every column."""

    take: Callable[[np.ndarray], Any]
    """Gives some of them as a frame, a dict of columns or a list of records."""
    written: Mapping[str, str] = MappingProxyType({})
    """The columns that are text only because their file has no types, each with its decimal mark if known."""
    keys: Mapping[str, str] = MappingProxyType({})
    """The values that the file's folders give to all rows."""


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a stream. An empty or absent cell is NaN."""

    size: int
    features: tuple[str, ...]
    X: np.ndarray | Sequence[np.ndarray]
    """A (size, p) array or p columns, of any real dtype and any strides."""
    y: np.ndarray | None
    labels: Mapping[str, Labels] = field(default_factory=dict)
    faults: Sequence[Fault] = ()
    notes: Sequence[str] = ()
    """Remarks on how the input was read. They become warnings of the estimate."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """Columns passed over while choosing the features, each with the reason."""
    source: str | None = None
    """The name of the file that the rows come from."""
    locate: Callable[[int], str] | None = None
    """Where a row stands in its source, such as 'a.csv, line 12'. Called rarely, so it may be slow."""
    weight: np.ndarray | None = None
    time: np.ndarray | None = None
    """Seconds since 1970, except where a column gave a plain number, which is left as it stood."""
    timed: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each column that has any, which cells were times."""
    position: int | np.ndarray | None = None
    """Of the first row or of each, unless the rows simply follow on in their stream."""
    item: np.ndarray | None = None
    """Each row's index within its record, where several rows share a position."""
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Those of `Columns.extra`, and the numeric columns that only the filter reads."""
    naive: Mapping[str, np.ndarray] = field(default_factory=dict)
    """As `timed`, for the times that named no zone."""
    unattended: bool = False
    """Whether the rows come from a topic, where an error would only come again at each restart."""
    reading: ReadWith | None = None
    finite: bool = False
    """Whether its source is sure to end."""
    originals: Originals | None = None
    """If `Columns.whole` asked for them. They are those of the reader's batch, and do not follow a cut."""

    @classmethod
    def of(
        cls,
        columns: Columns,
        size: int,
        numbers: Mapping[str, NumberColumn],
        labels: Mapping[str, Labels],
        faults: Sequence[Fault] = (),
        **rest: Any,
    ) -> Batch:
        """From each of `columns.numbers` and `columns.labels`. `faults` are those of whole records."""

        def values(name: str | None) -> Any:
            return None if name is None else numbers[name].values

        features = columns.features or ()
        read = {name: numbers[name] for name in columns.numbers}
        return cls(
            size,
            features,
            list(map(values, features)),
            values(columns.target),
            labels,
            [*faults, *(fault for column in read.values() for fault in column.faults)],
            weight=values(columns.weight),
            time=values(columns.time),
            timed={name: column.timed for name, column in read.items() if column.timed is not None},
            naive={name: column.naive for name, column in read.items() if column.naive is not None},
            extra={name: values(name) for name in (*columns.extra, *columns.filter.numbers)},
            **rest,
        )

    def numbers(self, columns: Columns) -> dict[str, NumberColumn]:
        """The inverse of `of`."""
        arrays = {columns.time: self.time, columns.weight: self.weight, columns.target: self.y}
        arrays |= self.extra.items()
        arrays |= {name: self.column(j) for j, name in enumerate(self.features)}
        return {
            name: NumberColumn(
                values,
                [f for f in self.faults if f.column == name],
                self.timed.get(name),
                self.naive.get(name),
            )
            for name, values in arrays.items()
            if name is not None and values is not None
        }

    def with_numbers(self, columns: Columns, numbers: Mapping[str, NumberColumn]) -> Batch:
        """The same rows with other numeric columns."""
        record_faults = [fault for fault in self.faults if fault.column is None]
        made = Batch.of(columns, self.size, numbers, {}, record_faults)
        return replace(
            self,
            features=made.features,
            X=made.X,
            y=made.y,
            faults=made.faults,
            timed=made.timed,
            naive=made.naive,
            extra=made.extra,
            # Weights that were passed beside the data are in no column.
            weight=self.weight if made.weight is None else made.weight,
        )

    def column(self, index: int) -> np.ndarray:
        return self.X[:, index] if isinstance(self.X, np.ndarray) else self.X[index]

    def matrix(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The covariates of the given rows as one float64 array."""
        if isinstance(self.X, np.ndarray):
            return np.asarray(self.X[rows], dtype=np.float64)
        if not self.X:
            return np.empty((self.size, 0))[rows]
        return np.array([column[rows] for column in self.X], dtype=np.float64).T

    def at(self, position: Any, item: Any) -> Batch:
        """The batch with its rows' identities: the first position or all, and any items."""
        size = self.size
        given = np.asarray(position)
        if not size:
            return self
        items = np.zeros(size, np.int64) if item is None else np.asarray(item)
        are_integers = given.dtype.kind in "iu" and items.dtype.kind in "iu"
        if not are_integers or given.shape not in ((), (size,)) or items.shape != (size,):
            raise InputError(f"position must be one whole number or {size:,} of them, and item {size:,}")
        if max(given.max(), items.max()) > _LAST_POSITION or min(given.min(), items.min()) < 0:
            raise InputError("positions and items must be between 0 and 2**62")
        if not given.ndim and item is None:
            return replace(self, position=int(given))
        positions = given.astype(np.int64) if given.ndim else int(given) + np.arange(size)
        items = items.astype(np.int64)
        # The pair (position, item) must rise strictly, or two rows would have one identity.
        steps = np.diff(positions)
        if ((steps < 0) | ((steps == 0) & (np.diff(items) <= 0))).any():
            raise InputError("positions must not fall, and rows that share one need rising items")
        return replace(self, position=positions, item=items)

    def cut(self, start: int, stop: int) -> Batch:
        """Rows start to stop - 1, without copying them."""
        stop = min(stop, self.size)
        if start == 0 and stop == self.size:
            return self
        faults = []
        for fault in self.faults:
            first, end = np.searchsorted(fault.rows, [start, stop])
            if first < end:
                rows = fault.rows[first:end] - start
                faults.append(replace(fault, rows=rows, values=fault.values[first:end]))
        part = self.with_arrays(lambda array: array[start:stop])
        locate = self.locate
        return replace(
            part,
            size=stop - start,
            faults=faults,
            locate=None if locate is None else lambda row: locate(row + start),
            position=part.position + start if isinstance(part.position, int) else part.position,
        )

    def only(self, rows: np.ndarray) -> Batch:
        """A copy of some rows, which are given in rising order."""
        part = self.with_arrays(lambda array: array[rows])
        locate = self.locate
        return replace(
            part,
            size=len(rows),
            faults=[taken for fault in self.faults if (taken := fault.taken(rows))],
            locate=None if locate is None else lambda row: locate(int(rows[row])),
            position=part.position + rows if isinstance(part.position, int) else part.position,
        )

    def missing_labels(self, names: Iterable[str]) -> list[Fault]:
        """A fault for each of these columns in which some rows have no label."""
        faults: list[Fault] = []
        for name in names:
            labels = self.labels[name]
            if labels.names.is_empty.any():  # which is rare, and is seen without a look at the rows
                reject(faults, MISSING, name, labels.names.is_empty.take(labels.codes))
        return faults

    def check_labels(self) -> None:
        """Refuse an object whose only name is its address. That is looked for among the empty labels."""
        for name, labels in self.labels.items():
            unnamed = (labels.cells[code] for code in np.flatnonzero(labels.names.is_empty).tolist())
            for cell in filter(is_nameless, unnamed):
                raise InputError(
                    f"column {name!r} holds an object of the class {type(cell).__name__}, which cannot be a "
                    "label, as it prints only its address; pass its id or its name"
                )

    def rows_by(self, names: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
        """The rows of each combination of labels in some columns."""
        if not self.size:
            return
        keys = [self.labels[name] for name in names]
        # Sort the rows by their codes, and split them wherever any code changes.
        order = np.lexsort([key.codes for key in keys])
        changes = np.any([np.diff(key.codes[order].astype(np.int64)) for key in keys], axis=0)
        for rows in np.split(order, np.flatnonzero(changes) + 1):
            yield tuple(key.names[key.codes[rows[0]]] for key in keys), rows

    def with_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> Batch:
        """The batch after the same change to every array that has one entry for each row."""

        def changed(value: Any) -> Any:
            return change(value) if isinstance(value, np.ndarray) else value

        return replace(
            self,
            X=change(self.X) if isinstance(self.X, np.ndarray) else list(map(change, self.X)),
            y=changed(self.y),
            weight=changed(self.weight),
            time=changed(self.time),
            position=changed(self.position),
            item=changed(self.item),
            labels={name: replace(each, codes=change(each.codes)) for name, each in self.labels.items()},
            timed={name: change(marks) for name, marks in self.timed.items()},
            naive={name: change(marks) for name, marks in self.naive.items()},
            extra={name: change(values) for name, values in self.extra.items()},
        )
