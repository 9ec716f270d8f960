"""The commands that start from saved state: `show`, `merge`, `predict` and `report`."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from iboss_stream._cli.flags import with_groups
from iboss_stream._cli.options import AnswerFlags, AskFlags, EstimateFlags, JsonFlag
from iboss_stream._cli.output import DetailFlags, Printer
from iboss_stream._cli.overwriting import OverwriteFlag, StateOutput, check_outputs
from iboss_stream._cli.read_flags import ReadFlags
from iboss_stream._cli.reading import Files, opened
from iboss_stream._cli.terminal import say
from iboss_stream._errors import MergeError, OptionError
from iboss_stream._options import Interval, Penalty

_FAR = (
    "these predictions are those of a fit that is further from the fit to all rows than its standard errors "
    "allow. Leave out --method."
)
StateFile = Annotated[
    Path, Argument(metavar="STATE", help="A file from fit --save or merge.", show_default=False)
]


@with_groups
def show(
    state: StateFile, ask: AskFlags, answer: EstimateFlags, details: DetailFlags, as_json: JsonFlag = False
) -> None:
    """Print the estimate of a saved state, or those of its groups and windows.

    On a terminal, many groups and windows come as one table, with a line for each.
    """
    model = ask.load(state)
    check_outputs([details.subdata, details.output], model.files)
    Printer(model, answer, details, as_json, on_terminal=sys.stdout.isatty()).finish(model, shown=False)


def merge(
    states: Annotated[
        list[Path], Argument(metavar="STATE", help="States of different rows.", show_default=False)
    ],
    output: Annotated[Path, Option("-o", "--output", metavar="STATE", help="Where to save the result.")],
    overwrite: OverwriteFlag = False,
    forget: Annotated[bool, Option("--forget", help="Drop windows that some state has forgotten.")] = False,
) -> None:
    """Combine saved states into the state of all their rows."""
    from iboss_stream import Windowed, load

    check_outputs([], [], output)
    saving = StateOutput(output, overwrite, states)
    merged, seen = load(states[0]), {states[0].resolve()}
    accepting = {"forget": forget} if isinstance(merged, Windowed) else {}
    for state in states[1:]:
        if state.resolve() in seen:
            raise MergeError(f"{state} is given twice, and its rows would count twice")
        seen.add(state.resolve())
        try:
            merged.merge(load(state), **accepting)
        except MergeError as error:
            raise MergeError(f"{state}: {error}") from None
    saving.check_merge(merged)
    saving.save(merged)
    for warning in getattr(merged, "warnings", ()):
        say(f"warning: {warning}")
    say(f"saved {output}: {merged.n:,} rows from {len(states)} state(s)")


@with_groups
def predict(
    state: StateFile,
    files: Files,
    ask: AskFlags,
    answer: AnswerFlags,
    reading: ReadFlags,
    interval: Annotated[
        Interval | None,
        Option(help="Add lower and upper: for a new response, or for the mean one.", show_default=False),
    ] = None,
    level: Annotated[float, Option(help="The intervals' coverage.")] = 0.95,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="CSV", help="In place of stdout.")
    ] = None,
) -> None:
    """Write a CSV with one prediction for each row. An unusable row gets NaN.

    With groups, each row is predicted by its own group. With windows, the latest one that has enough rows
    is used. Prediction intervals take each row's weight from the column that the fit did.
    """
    import numpy as np

    from iboss_stream._api.answers import IntervalRequest, describe_doubts
    from iboss_stream._api.base import state_of
    from iboss_stream._api.predicting import predictor
    from iboss_stream._batches.batch import Batch
    from iboss_stream._read.files.paths import expand
    from iboss_stream._read.files.write import write_csv

    if output is not None and output.suffix.lower() in (".parquet", ".xlsx", ".json", ".jsonl", ".gz"):
        raise OptionError(f"predict writes plain CSV, so {output} would be misnamed; end the name in .csv")
    model = ask.load(state)
    check_outputs([output], [*expand(files)[0], *model.files])
    fit = predictor(model, answer.method, answer.cov)
    if interval is not None and answer.method in get_args(Penalty):
        raise OptionError(f"--method {answer.method} has no valid intervals; leave out --interval")
    request = None if interval is None else IntervalRequest(level, interval)
    wanted = model.wanted.predictors
    if interval == "prediction":
        wanted = replace(wanted, weight=model.wanted.weight)
    said: dict[str, None] = {}  # each once, in order
    windows: dict[str, None] = {}
    doubts = Counter[str]()
    counts = Counter[str]()
    first: list[str] = []  # the place of the first row with no prediction

    def predictions(batches: Iterator[Any]) -> Iterator[dict[str, np.ndarray]]:
        for batch in batches:
            said.update(dict.fromkeys(batch.notes))
            if not isinstance(batch, Batch):
                continue
            result, assignments = fit.predict(batch, request)
            doubts.update(result.doubts)
            windows.update((each.segment.span, None) for each in assignments if each.segment.window)
            said.update((_FAR, None) for each in assignments if each.estimate.far_from_refined)
            empty = np.flatnonzero(np.isnan(result.mean))
            if len(empty) and not counts["unusable"] and batch.locate:
                first.append(batch.locate(int(empty[0])))
            counts.update(rows=batch.size, unusable=len(empty))
            bounds = {} if request is None else {"lower": result.bounds[:, 0], "upper": result.bounds[:, 1]}
            yield {"prediction": result.mean, **bounds}

    bar = output is not None or not sys.stdout.isatty()
    options = {"missing": state_of(model).files.options.get("missing", ())} | reading.read_options()
    with opened(files, wanted, options, bar) as batches:
        write_csv(predictions(batches), output or sys.stdout.buffer)
    if windows:
        say(f"predicted from the window{'s' * (len(windows) > 1)} {', '.join(windows)}")
    for note in [*said, *describe_doubts(doubts, counts["rows"])]:
        say(f"warning: {note}")
    if counts["unusable"]:
        say(
            f"warning: no prediction for {counts['unusable']:,} of {counts['rows']:,} rows, which hold a "
            "missing, unreadable or out-of-bounds value, or an unseen level or key "
            f"(first at {''.join(first)})"
        )


@with_groups
def report(
    state: StateFile,
    ask: AskFlags,
    answer: AnswerFlags,
    output: Annotated[Path, Option("-o", "--output", metavar="HTML", help="Where to write the page.")] = Path(
        "report.html"
    ),
    key: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="Only this group. Give it once for each column of --by."),
    ] = None,
) -> None:
    """Write one self-contained HTML page: the answer, its windows and groups, and the checks."""
    from iboss_stream._atomic import replacing
    from iboss_stream.report import render

    model = ask.load(state)
    check_outputs([output], model.files)
    page = render(model, method=answer.method, cov=answer.cov, key=tuple(key) if key else None)
    with replacing(output) as file:
        file.write(page.encode(errors="backslashreplace"))
    say(f"wrote {output}")
