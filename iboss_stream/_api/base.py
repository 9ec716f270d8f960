"""The verbs that every model has. They are all that a command, a Kafka partition or a Dask task uses."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeVar, Unpack

from iboss_stream._atomic import OWNER_ONLY, replacing
from iboss_stream._batches.batch import Columns, Remarks
from iboss_stream._batches.skips import Skip, each_skip
from iboss_stream._errors import MergeError, StateError
from iboss_stream._intake.feed import Feed
from iboss_stream._intake.intake import Intake
from iboss_stream._intake.progress import showing_progress
from iboss_stream._options import OnInvalid, Path, ReadKeywords, check_integer
from iboss_stream._state import saved
from iboss_stream._state.merging import merged
from iboss_stream._state.notes import no_data
from iboss_stream._state.options import FADING
from iboss_stream._state.state import State

M = TypeVar("M", bound="Model")


class Model:
    """What `Selector`, `Grouped` and `Windowed` share. Any method may be called from any thread."""

    _KIND: ClassVar[str] = "selector"

    def __init__(self, state: State, threads: int | None) -> None:
        self._intake = Intake(state, None)
        self.threads = threads

    @property
    def threads(self) -> int | None:
        """The most threads for one large batch, or None for all cores. It can be set."""
        return self._intake.threads

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._intake.threads = None if threads is None else check_integer("threads", threads, 1)

    @property
    def on_invalid(self) -> OnInvalid:
        """What becomes of unusable rows. It can be set, so that a model which has stopped goes on."""
        return self._intake.current().options.on_invalid

    @on_invalid.setter
    def on_invalid(self, value: OnInvalid) -> None:
        self._intake.configure(lambda state: state.with_options(on_invalid=value))

    @property
    def n(self) -> int:
        """Rows used so far."""
        return self._intake.current().n

    @property
    def skipped(self) -> dict[str, int]:
        """Rows not used, by reason."""
        return self._intake.current().skips.by_reason()

    @property
    def filtered(self) -> int:
        """Rows that `where` left out. They are not among `skipped`."""
        return self._intake.current().filtered

    @property
    def position(self) -> int:
        """The position that the next row of this stream will have."""
        return self._intake.current().position

    @property
    def features(self) -> list[str] | None:
        """The names that go with the slopes, once they are known."""
        state = self._intake.current()
        return state.roles.names if state.design else None

    @property
    def target(self) -> str | None:
        """The name of the response, or of the first of several, once it is known."""
        return next(iter(self.targets), None)

    @property
    def targets(self) -> list[str]:
        """The names of all responses, once they are known."""
        return list(self._intake.current().targets)

    @property
    def stream(self) -> str | None:
        """The name of this model's own stream."""
        return self._intake.current().name

    @property
    def files(self) -> list[str]:
        """The files that rows have come from."""
        return self._intake.current().file_names

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `Selector`, as far as they are settled, then those of any groups and windows."""
        state = self._intake.current()
        options = dataclasses.asdict((state.asked or state).options)
        if options["half_life"] is None:
            options = {name: value for name, value in options.items() if name not in FADING}
        if options["bounds"]:
            options["bounds"] = {name: list(span) for name, span in options["bounds"].items()}
        plain = {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
        return plain | state.store.keywords()

    @property
    def wanted(self) -> Columns:
        """The raw columns that rows must hold: `.features` and `.target` as numbers, `.labels` as text."""
        state = self._intake.current()
        if state.asked is None:
            return state.columns
        return state.asked.options.key_columns.wanted(state.store.wanted(state.asked.design.wanted))

    @contextlib.contextmanager
    def _asked(self, target: str | None, formula: str | None) -> Iterator[Self]:
        """The view that `asking` gives, while no row can come."""
        with self._intake.lock:
            yield asking(self, target, formula)

    def update(
        self,
        X: Any,
        y: Any = None,
        *,
        w: Any = None,
        position: Any = None,
        item: Any = None,
        on_skip: Callable[[Skip], object] | None = None,
    ) -> None:
        """Take in one row or one batch. Ctrl-C waits for its end.

        Parameters
        ----------
        X
            A 2-D array, a data frame, a dict or a list of dicts. Named columns are matched by name.
        y
            The responses, unless X holds the target. With several targets, a column for each.
        w
            The rows' weights, as in weighted least squares. Without them, and without the option
            `weight`, each row weighs 1.
        position
            Where the rows stand in the stream, if they do not simply follow on: the first row's
            position, or one for each row.
        item
            Each row's index within its record, when several rows share a position.
        on_skip
            Called afterwards for each skipped row, with its `row`, `reason`, `column` and `value`.

        Raises
        ------
        InputError
            If the batch cannot be read, or would lose more rows than `on_invalid` allows. The model is
            then as it was.
        LimitError
            If it does not fit within the model's limits. The model is then as it was.
        StateError
            If an earlier update was broken off halfway, as by a `MemoryError`.
        """
        if w is None and position is None and item is None and on_skip is None and self._intake.defer(X, y):
            return
        faults = self._intake.update(X, y, w, position, item, judged=True)
        if on_skip is not None:
            for skip in each_skip(faults):
                on_skip(skip)

    def consume(self, source: Any, *, progress: bool = True, **read_options: Unpack[ReadKeywords]) -> None:
        """Take in a whole source. A file that the model has read already is passed over.

        Parameters
        ----------
        source
            A path or an open file, or a list of either; anything that `update` takes; `(X, y)`; a database
            cursor, a result of SQLAlchemy, a DuckDB relation, a polars lazy frame, a pyarrow dataset or an
            Arrow stream; or any iterable of dicts, `(x, y)` pairs or batches.
        progress
            Whether a pass that lasts over a second shows a bar, on a terminal or in a notebook.
        **read_options
            How to read files, where detection fails. One that cannot apply to a format gets a warning.

            - `format`: "csv", "json", "parquet", "arrow", "xlsx" or "npy".
            - `delimiter`: one character, "tab", or "space" for runs of spaces.
            - `decimal`: "." or ",". It applies to text, never to a typed number.
            - `encoding`: such as "cp1252". The default is UTF-8, or what a byte-order mark says.
            - `header`: whether the first line holds the names. By default the header is the first line
              that holds the names asked for and has a row of numbers beneath it.
            - `columns`: a name for every column, in order. Without it, a second `a` is `a_2`.
            - `skip_lines`: lines to pass over at the top of each text file or sheet.
            - `missing`: further words, numbers or dates that mean an empty cell, also among levels. Numbers
              match by value, at the column's precision. It holds for later files, until it is given anew.
            - `sheet`: a workbook's sheet, or the dotted name of a table inside a JSON object.
            - `totals`: True skips a row that may be a total, and False uses every row.

        Raises
        ------
        InputError
            If the source cannot be read, or has lost more rows than `on_invalid` allows. The rows
            before that point are kept.
        """
        start = self._intake.arrived
        with showing_progress(progress, lambda: self._intake.arrived - start) as on_bytes:
            for _ in Feed(self._intake, on_bytes=on_bytes).run(source, read_options):
                pass

    def watch(
        self,
        source: Any,
        *,
        every: int | None = None,
        seconds: float | None = None,
        **read_options: Unpack[ReadKeywords],
    ) -> Iterator[Self]:
        """Take in a source as `consume` does, pausing on the way.

        Parameters
        ----------
        source, **read_options
            As for `consume`.
        every
            Pause after this many rows, skipped and filtered ones included.
        seconds
            Pause with the first row to arrive once this long has passed.

        Returns
        -------
        iterator
            Gives this model at each pause. Nothing is read until it is iterated.
        """
        return (self for _ in Feed(self._intake, every, seconds).run(source, read_options))

    def note(self, text: str) -> None:
        """Attach a remark on the data, which every later estimate repeats among its warnings.

        Parameters
        ----------
        text
            One or more sentences. Up to 50 different ones are kept.
        """
        self._intake.remark(Remarks([text]))

    def clone(self, stream: str | None = None) -> Self:
        """An empty model with the same options, which merges with this one.

        Parameters
        ----------
        stream
            The name of its stream.

        Returns
        -------
        Model
            Of the same class.
        """
        return wrap_state(type(self), self._intake.current().blank(stream), self.threads)

    def merge(self, other: Self) -> None:
        """Become the model that would have seen the rows of both.

        Parameters
        ----------
        other
            A model of the same class and options. It is not changed.

        Raises
        ------
        MergeError
            If the options differ, or rows would count twice, as with a copy, a resumed state, or one that
            has read the same file. Nothing is changed.
        """
        if getattr(other, "_KIND", None) != self._KIND or other is self:
            what = "itself" if other is self else f"a {type(other).__name__}"
            raise MergeError(f"cannot merge a {type(self).__name__} with {what}")
        theirs = other._intake.copy().current()
        self._intake.change(lambda state: merged(state, theirs))

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Model):
            return NotImplemented
        total = copy.copy(self)
        total.merge(other)
        return total

    def __radd__(self, other: int) -> Self:
        """`sum` starts from 0."""
        return copy.copy(self) if isinstance(other, int) and other == 0 else NotImplemented

    def to_bytes(self) -> bytes:
        """The whole state, as `save` writes it.

        Returns
        -------
        bytes
            Data alone, which every later release opens.
        """
        with self._intake.lock:
            return saved.dump(self._intake.current())

    def save(self, path: Path) -> None:
        """Write the state. A crash on the way leaves an existing file whole.

        Parameters
        ----------
        path
            The file. A saved state there is replaced.

        Raises
        ------
        StateError
            If it cannot be written, or a file of another kind is there.
        """
        data = self.to_bytes()
        try:
            saved.check_replaceable(path)
            with replacing(path, OWNER_ONLY) as file:
                file.write(data)
        except OSError as error:
            raise StateError(f"cannot save {os.fspath(path)}: {error.strerror}") from error

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The inverse of `to_bytes`. It runs no code from the data.

        Parameters
        ----------
        data
            The state of a model of this class.

        Returns
        -------
        Model
            Ready to answer, go on or merge.

        Raises
        ------
        StateError
            If the data are damaged, of another kind, or from a newer release.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise StateError(f"from_bytes takes bytes, not {type(data).__name__}; use load for a path")
        return cls._opened(saved.restore(bytes(data), "the state"), "the state")

    @classmethod
    def load(cls, path: Path) -> Self:
        """The inverse of `save`. `iboss_stream.load` opens a state of any class.

        Parameters
        ----------
        path
            A file saved by a model of this class.

        Returns
        -------
        Model
            Ready to answer, go on or merge.

        Raises
        ------
        StateError
            If the file is missing, damaged, of another kind, or from a newer release.
        """
        return cls._opened(saved.read(path), os.fspath(path))

    @classmethod
    def _opened(cls, state: State, what: str) -> Self:
        kind = state.store.kind
        if kind != cls._KIND:
            raise StateError(
                f"cannot load {what} as a {cls.__name__}: it holds a {kind.title()}; use iboss_stream.load"
            )
        return wrap_state(cls, state)

    def __getstate__(self) -> tuple[bytes, int | None]:
        return self.to_bytes(), self.threads

    def __setstate__(self, state: tuple[bytes, int | None]) -> None:
        data, threads = state
        self._intake = Intake(saved.restore(data, "the pickle"), threads)

    def __copy__(self, memo: object = None) -> Self:
        twin: Self = type(self).__new__(type(self))
        twin._intake = self._intake.copy()
        return twin

    __deepcopy__ = __copy__


def state_of(model: Model) -> State:
    """The model's own state, not a copy."""
    return model._intake.current()  # noqa: SLF001


def asking(model: M, target: str | None = None, formula: str | None = None) -> M:
    """A view of a model that answers for one of its responses, or for another formula of the columns kept.

    It shares the model's sketches and its lock. So it takes no rows, and is used before the model takes any.
    """
    if target is None and formula is None:
        return model
    state = state_of(model)
    if state.design is None:
        raise no_data(state)
    roles = state.roles if formula is None else state.roles.of_formula(formula)
    view = wrap_state(type(model), dataclasses.replace(state, asked=roles.of_target(target)), model.threads)
    view._intake.lock = model._intake.lock  # noqa: SLF001
    return view


def make_discreet(model: Model) -> None:
    """From now on, its warnings name only reasons, columns and places, and so may be published."""
    model._intake.configure(lambda state: dataclasses.replace(state, discreet=True))  # noqa: SLF001


def wrap_state(kind: type[M], state: State, threads: int | None = None) -> M:
    """A model of that class around a state, which it then owns."""
    model = kind.__new__(kind)
    Model.__init__(model, state, threads)
    return model
