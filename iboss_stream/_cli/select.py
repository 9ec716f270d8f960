"""`iboss-stream select`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from iboss_stream._cli.flags import flag, given, with_groups
from iboss_stream._cli.options import all_of, split_names
from iboss_stream._cli.output import write_table
from iboss_stream._cli.overwriting import check_outputs
from iboss_stream._cli.read_flags import ReadFlags
from iboss_stream._cli.reading import Files, Stopper, opened
from iboss_stream._cli.terminal import say
from iboss_stream._errors import OptionError
from iboss_stream._options import OnLimit

_rows = partial(flag, "Rows")
_as_for_fit = partial(flag, "As for fit")


@dataclass(frozen=True)
class _SharedFlags:
    seed: Annotated[int | None, _as_for_fit("Decides ties and the sample. Default: 0.")] = None
    timezone: Annotated[str | None, _as_for_fit("Of plain dates in --where. Default: UTC.", "ZONE")] = None
    time_format: Annotated[str | None, _as_for_fit("For times in doubt, as '%d/%m/%Y'.", "FORMAT")] = None
    assume_timezone: Annotated[str | None, _as_for_fit("Of times that name no zone.", "ZONE")] = None
    max_memory: Annotated[int | None, _as_for_fit("For all groups' heaps. Default: 4 GiB.", "BYTES")] = None
    on_limit: Annotated[OnLimit | None, _as_for_fit("Leave out rows past that limit.", "skip")] = None


@with_groups
def select(
    files: Files,
    on: Annotated[str, _rows("The columns whose extremes are taken.", "A,B")],
    shared: _SharedFlags,
    reading: ReadFlags,
    k: Annotated[int, _rows("Rows to select. Default: 1000.", "N", "--k")] = 1000,
    by: Annotated[str | None, _rows("Select in each group of these columns.", "A,B")] = None,
    sample: Annotated[int, _rows("Also draw so many rows at random, and add _weight.", "N")] = 0,
    where: Annotated[list[str] | None, _rows("Use only these rows. Repeatable.", "EXPRESSION")] = None,
    skip_invalid: Annotated[
        bool, _as_for_fit("Skip unusable rows, however many there are.", None, "--skip-invalid")
    ] = False,
    output: Annotated[
        Path | None, Option("-o", "--output", help="A .csv or .parquet file. Default: stdout.", metavar="OUT")
    ] = None,
) -> None:
    """Write the most informative rows of files or a pipe, whole, in one pass.

    Example: iboss-stream select flights.csv --on dep_delay,distance --k 1000 -o rows.csv
    """
    from iboss_stream._api.selection import Selection
    from iboss_stream._read.files.paths import expand

    suffix = output.suffix.lower() if output else ".csv"
    if suffix not in (".csv", ".parquet"):
        raise OptionError("--output writes a .csv or .parquet file")
    check_outputs([output], expand(files)[0])
    options = {"by": split_names(by), "where": all_of(where), "on_invalid": "skip" if skip_invalid else None}
    selection = Selection(k, split_names(on) or (), sample, given(options | vars(shared)))
    with (
        Stopper() as stopper,
        opened(files, selection.wanted, reading.read_options(), True, selection.state.files) as batches,
    ):
        selection.consume(stopper.guard(batches))
    rows = selection.rows(as_written=suffix == ".csv")
    # Between commas, the 1.200 of a file with decimal commas would be read as 1.2.
    write_table(rows, output, ";" if "," in selection.written.values() else ",")
    for note in selection.notes:
        say(f"warning: {note}")
    if output:
        say(f"wrote {output}: {len(rows):,} of {selection.state.n:,} rows")
    if stopper.signal is not None:
        say(f"stopped after {selection.state.n:,} rows")
        raise Exit(128 + stopper.signal)
