"""A model's results: printed, or written to files."""

from __future__ import annotations

import itertools
import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from iboss_stream._cli.options import EstimateFlags, answer_flag
from iboss_stream._cli.terminal import say
from iboss_stream._errors import IBOSSError, OptionError, printable

if TYPE_CHECKING:
    from iboss_stream._api.kinds import AnyModel
    from iboss_stream._api.segments import Segment

_MOST_IN_FULL = 3
"""Fits that `show` prints in full on a terminal."""


@dataclass(frozen=True)
class DetailFlags:
    diagnostics: Annotated[
        bool, answer_flag("Also list the most suspicious rows.", None, "--diagnostics")
    ] = False
    subdata: Annotated[
        Path | None,
        answer_flag("Write the selected rows as CSV, or as Parquet if OUT ends so.", "OUT"),
    ] = None
    output: Annotated[
        Path | None,
        answer_flag(
            "Write groups and windows as one tidy table, .csv or .parquet, in place of printing them.",
            "TABLE",
            "-o",
            "--output",
        ),
    ] = None


@dataclass
class Printer:
    """Prints the results of models like `template`, or gathers them for a table."""

    template: AnyModel
    answer: EstimateFlags
    details: DetailFlags
    as_json: bool
    on_terminal: bool = False
    """Whether many fits may be printed as one table."""
    _tables: dict[Any, Any] = field(default_factory=dict)
    """By the start of the window, so that a revision replaces it."""

    def __post_init__(self) -> None:
        from iboss_stream._api.answers import check_answerable

        check_answerable(self.template, self.answer.method, self.answer.cov, self.answer.anytime)
        options = self.template.options
        self._is_single = not options.keys() & {"by", "window"}
        subdata, output = self.details.subdata, self.details.output
        if options["k"] == 0 and (subdata or self.details.diagnostics):
            raise OptionError("--subdata and --diagnostics need kept rows, and with --k 0 there are none")
        if subdata and not self._is_single:
            raise OptionError(
                "--subdata writes the rows of one model, so it does not go with groups or windows"
            )
        if output and self._is_single and len(self.template.targets) < 2:
            raise OptionError("--output writes a table of groups or windows, so it needs --by or --window")
        if output and (output.suffix.lower() not in (".csv", ".parquet") or self.as_json):
            raise OptionError(
                "--output writes a .csv or .parquet file; for JSON, use --json alone and redirect it"
            )

    def show(self, source: Any, model: AnyModel, more: Mapping[str, Any] | None = None) -> None:
        """`source` is the model, or one of its windows. `more` is added to JSON."""
        from iboss_stream._api.segments import parts_of, segments
        from iboss_stream._api.tidy import tidy_frame

        method, cov, anytime = self.answer.method, self.answer.cov, self.answer.anytime
        if self.details.output:
            for part in parts_of(source):
                table = tidy_frame(model, [part], method, cov, anytime=anytime)
                self._tables[getattr(part, "start", None)] = table
            return
        results = segments(source)
        common = set(getattr(model, "warnings", ()))  # of the whole stream, and said once, at the end
        if self.on_terminal and not (self.as_json or self.details.diagnostics):
            results, ahead = itertools.tee(results)
            is_many = any(itertools.islice(ahead, _MOST_IN_FULL, _MOST_IN_FULL + 1))
            del ahead  # or it would hold on to every copy of a group
            if is_many:
                from iboss_stream._cli.overview import print_overview

                return print_overview([(each.label, each.to_dict(method, cov)) for each in results], common)
        for result in results:
            for warning in self._print(result, more or {}):
                if warning not in common:
                    say(f"warning: {result.label and f'{result.label}: '}{warning}")

    def finish(self, model: Any, shown: bool) -> None:
        """Write the files, and the last results unless they are `shown` already."""
        if not model.n:
            model.estimate()  # which raises, and says why there are no rows
        try:
            if self.details.subdata:
                rows = model.diagnostics() if self.details.diagnostics else model.subdata()
                write_table(rows.to_frame(), self.details.subdata)
        finally:
            if not shown:
                self.show(model, model)
        if self._is_single and not self.details.output:
            return
        if not shown and getattr(model, "has_forgotten", False):
            say("warning: earlier windows have been forgotten; to hold more, fit with a larger --keep")
        if model.filtered:  # no group or window has these rows to tell of
            say(f"the filter left out {model.filtered:,} rows")
        told = getattr(model, "warnings", ())
        for warning in told:
            say(f"warning: {warning}")
        if self.details.output:
            import polars as pl

            from iboss_stream._api.base import state_of
            from iboss_stream._state.notes import notes_of

            for note in notes_of(state_of(model)):  # no fit was printed to tell of its skipped rows
                if not any(warning.startswith(note) for warning in told):
                    say(f"warning: {note}")
            whole = pl.concat(self._tables.values(), how="vertical_relaxed")
            write_table(whole, self.details.output)
            noted = whole.select(pl.col("^note_*$")).to_series(-1).count()  # a key may have the plain name
            with_notes = f", {noted:,} with a note" if noted else ""
            say(f"wrote {self.details.output}: {len(whole):,} rows{with_notes}")

    def _print(self, result: Segment, more: Mapping[str, Any]) -> list[str]:
        """Returns its warnings."""
        method, cov, anytime = self.answer.method, self.answer.cov, self.answer.anytime
        try:
            estimate = result.selector.estimate(method, cov)
        except IBOSSError as error:
            if not result.label:
                raise
            if self.as_json:
                print(json.dumps({**result.to_dict(method, cov), **more}), flush=True)
            return [str(error)]
        diagnostics = result.selector.diagnostics() if self.details.diagnostics else None
        if self.as_json:
            extra = {} if diagnostics is None else {"diagnostics": diagnostics.to_dict()}
            print(
                json.dumps({**result.to_dict(method, cov, anytime), **extra, **more}, allow_nan=False),
                flush=True,
            )
        else:
            text: str = estimate.summary(warnings=False, anytime=anytime)
            if diagnostics is not None:
                text += f"\n\n{diagnostics.summary()}"
            print(f"== {printable(result.label)} ==\n{text}\n" if result.label else text, flush=True)
        return estimate.warnings


def write_table(frame: Any, path: Path | None, delimiter: str = ",") -> None:
    """As Parquet if the path ends so, or else as CSV. With no path, to standard output."""
    import polars as pl

    from iboss_stream._atomic import replacing
    from iboss_stream._read.files.write import write_csv

    if path and path.suffix.lower() == ".parquet":
        with replacing(path) as file:
            frame.write_parquet(file)
    else:
        frame = frame.with_columns(pl.selectors.temporal().dt.to_string("iso:strict")).cast(
            {pl.Boolean: pl.String}
        )
        # NumPy would round whole numbers that have gaps, and cut a list short.
        columns = {
            column.name: column.to_numpy() if column.dtype.is_float() else column.to_list()
            for column in frame
        }
        write_csv([columns], path or sys.stdout.buffer, delimiter)
