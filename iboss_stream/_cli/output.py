"""Results on stdout; everything else on stderr."""

from __future__ import annotations

import itertools
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from iboss_stream._cli.options import EstimateFlags
from iboss_stream._cli.overview import overview
from iboss_stream._errors import IBOSSError, OptionError

if TYPE_CHECKING:
    from iboss_stream import Diagnostics, Estimate
    from iboss_stream._api.kinds import AnyModel
    from iboss_stream._api.segments import Segment

_MOST_IN_FULL = 3
"""Fits that `show` prints in full on a terminal."""


@dataclass(frozen=True)
class DetailFlags:
    diagnostics: Annotated[
        bool, Option("--diagnostics", help="Also list the most suspicious rows.", rich_help_panel="Answer")
    ] = False
    subdata: Annotated[
        Path | None,
        Option(
            help="Write the selected rows as CSV, or as Parquet if OUT ends so.",
            metavar="OUT",
            rich_help_panel="Answer",
        ),
    ] = None
    output: Annotated[
        Path | None,
        Option(
            "-o",
            "--output",
            help="Write groups and windows as one tidy table, .csv or .parquet, in place of printing them.",
            metavar="TABLE",
            rich_help_panel="Answer",
        ),
    ] = None


def say(message: str) -> None:
    print(_printable(message), file=sys.stderr, flush=True)


def _printable(text: str) -> str:
    if text.replace("\n", "").isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_estimate(
    estimate: Estimate,
    as_json: bool,
    diagnostics: Diagnostics | None = None,
    result: Segment | None = None,
    said_later: Collection[str] = (),
    more: Mapping[str, Any] | None = None,
    anytime: bool = False,
) -> None:
    """`result` tells which group and window it is of. `more` is added to JSON."""
    label = "" if result is None else result.label
    if as_json:
        extra = {} if diagnostics is None else {"diagnostics": diagnostics.to_dict()}
        place = {} if result is None else result.place()
        print(
            json.dumps(
                {**place, **estimate.to_dict(anytime=anytime), **extra, **(more or {})}, allow_nan=False
            ),
            flush=True,
        )
    else:
        tables = [
            estimate.summary(warnings=False, anytime=anytime),
            *([] if diagnostics is None else [diagnostics.summary()]),
        ]
        text = "\n\n".join(tables)
        print(f"== {_printable(label)} ==\n{text}\n" if label else text, flush=True)
    for warning in estimate.warnings:
        if warning not in said_later:
            say(f"warning: {label and f'{label}: '}{warning}")


class Printer:
    """Prints a model's results, or gathers them for a table."""

    def __init__(
        self,
        model: AnyModel,
        answer: EstimateFlags,
        details: DetailFlags,
        as_json: bool,
        compact: bool = False,
    ) -> None:
        from iboss_stream import Selector
        from iboss_stream._api.answers import check_answerable

        check_answerable(model, answer.method, answer.cov)
        self._is_single = isinstance(model, Selector)
        if details.subdata is not None and not self._is_single:
            raise OptionError(
                "--subdata writes the rows of one model, so it does not go with groups or windows"
            )
        if details.output is not None and self._is_single:
            raise OptionError("--output writes a table of groups or windows, so it needs --by or --window")
        if details.output is not None and (
            details.output.suffix.lower() not in (".csv", ".parquet") or as_json
        ):
            raise OptionError(
                "--output writes a .csv or .parquet file; for JSON, use --json alone and redirect it"
            )
        self._answer, self._details, self._as_json = answer, details, as_json
        self._compact = compact and not (as_json or details.diagnostics)
        self._tables: dict[Any, Any] = {}  # by the start of the window, so that a revision replaces it

    def show(
        self, results: Iterable[Segment], model: AnyModel, more: Mapping[str, Any] | None = None
    ) -> None:
        from iboss_stream._api.tidy import tidy_frame

        if self._details.output is None:
            common = set(getattr(model, "warnings", ()))
            results = iter(results)
            first = list(itertools.islice(results, _MOST_IN_FULL + 1 if self._compact else 0))
            results = itertools.chain(first, results)
            if len(first) > _MOST_IN_FULL:
                lines = overview(results, self._answer, common, shutil.get_terminal_size().columns)
                print(_printable("\n".join(lines)), flush=True)
                return
            for result in results:
                self._print(result, common, more or {})
            return
        answer = self._answer
        for start, some in itertools.groupby(results, lambda result: result.window and result.window.start):
            self._tables[start] = tidy_frame(
                some, model.options, answer.method, answer.cov, anytime=answer.anytime
            )

    def finish(self, model: Any, shown: bool) -> None:
        """Write the files, and the last results unless they are `shown` already."""
        from iboss_stream._api.segments import segments

        if self._is_single:
            try:
                if self._details.subdata is not None and model.n:
                    rows = model.diagnostics() if self._details.diagnostics else model.subdata()
                    _write_table(rows.to_frame(), self._details.subdata)
            finally:
                if not shown:
                    self.show(segments(model), model)
            return
        if not model.n:
            model.estimate()
        if not shown:
            self.show(segments(model), model)
        if not shown and getattr(model, "has_forgotten", False):
            say("warning: earlier windows have been forgotten; to hold more, fit with a larger --keep")
        if model.filtered:  # no group or window has these rows to tell of
            say(f"the filter left out {model.filtered:,} rows")
        for warning in model.warnings:
            say(f"warning: {warning}")
        if self._details.output is not None:
            import polars as pl

            whole = pl.concat(self._tables.values(), how="vertical_relaxed")
            _write_table(whole, self._details.output)
            noted = whole.to_series(-1).count()
            say(
                f"wrote {self._details.output}: {len(whole):,} rows"
                + f", {noted:,} with a note" * bool(noted)
            )

    def _print(self, result: Segment, common: set[str], more: Mapping[str, Any]) -> None:
        """`common` warnings concern the whole stream, and are said once, at the end."""
        selector, method, cov = result.selector, self._answer.method, self._answer.cov
        try:
            estimate = selector.estimate(method, cov)
        except IBOSSError as error:
            if not result.label:
                raise
            say(f"warning: {result.label}: {error}")
            if self._as_json:
                print(json.dumps({**result.to_dict(method, cov), **more}), flush=True)
            return
        diagnostics = selector.diagnostics() if self._details.diagnostics else None
        print_estimate(estimate, self._as_json, diagnostics, result, common, more, self._answer.anytime)


def _write_table(frame: Any, path: Path) -> None:
    import polars as pl

    from iboss_stream._atomic import replacing
    from iboss_stream._read.files.write import write_csv

    if path.suffix.lower() == ".parquet":
        with replacing(path) as file:
            frame.write_parquet(file)
    else:
        frame = frame.with_columns(pl.selectors.temporal().dt.to_string("iso:strict"))
        write_csv([{column.name: column.to_numpy() for column in frame}], path)


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[str | Path]) -> None:
    """Fail before a long read, not after it."""
    paths = [path for path in outputs if path is not None]
    for at, path in enumerate(paths):
        folder = path.resolve().parent
        if path.is_dir() or not folder.is_dir():
            raise OptionError(
                f"cannot write {path}: {'it is a folder' if path.is_dir() else 'no such folder'}"
            )
        if (path.is_file() or not path.exists()) and not os.access(folder, os.W_OK):
            raise OptionError(f"cannot write {path}: permission denied")
        if any(Path(other).resolve() == path.resolve() for other in (*inputs, *paths[:at])):
            raise OptionError(
                f"will not write {path}: this command also reads it, or writes something else to it"
            )
