"""`iboss-stream fit`."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit

from iboss_stream._cli.flags import flags_in, with_groups
from iboss_stream._cli.options import EstimateFlags, JsonFlag, ModelFlags
from iboss_stream._cli.output import DetailFlags, Printer, check_outputs
from iboss_stream._cli.read_flags import ReadFlags
from iboss_stream._cli.reading import Files, Stopper, opened
from iboss_stream._cli.split_flags import SplitFlags
from iboss_stream._cli.terminal import say
from iboss_stream._errors import MergeError, OptionError, listing

if TYPE_CHECKING:
    from iboss_stream._api.kinds import AnyModel


_run = flags_in("Run")


@dataclass(frozen=True)
class RunFlags:
    every: Annotated[int | None, _run("Print an estimate every N rows.", metavar="N")] = None
    seconds: Annotated[float | None, _run("Print an estimate this often, as rows arrive.", metavar="S")] = (
        None
    )
    save: Annotated[Path | None, _run("Save the state at the end, also after Ctrl-C.", metavar="STATE")] = (
        None
    )
    resume: Annotated[Path | None, _run("Add the rows to this saved state's.", metavar="STATE")] = None
    stream: Annotated[
        str | None, _run("Name the stream, so that merging it twice is refused.", metavar="NAME")
    ] = None
    strict: Annotated[bool, _run("Stop at the first unusable row; do not skip it.", "--strict")] = False
    threads: Annotated[int | None, _run("The most threads to select with.", metavar="N")] = None
    scheduler: Annotated[str | None, _run("Read the files on this Dask cluster.", metavar="ADDRESS")] = None


@with_groups
def fit(
    files: Files,
    model: ModelFlags,
    split: SplitFlags,
    answer: EstimateFlags,
    details: DetailFlags,
    run: RunFlags,
    reading: ReadFlags,
    as_json: JsonFlag = False,
) -> None:
    """Fit a linear model to files or a pipe, in one pass.

    Example: iboss-stream fit flights.csv --target arr_delay --features dep_delay,distance
    """
    from iboss_stream import Windowed
    from iboss_stream._api.answers import implied_options
    from iboss_stream._api.oneshot import nothing_usable
    from iboss_stream._api.segments import segments

    check_outputs([run.save, details.subdata, details.output], files)
    check_outputs([details.subdata, details.output], [run.resume] if run.resume else [])
    options = model.selector_options() | split.split_options()
    options |= implied_options(answer.method)
    if run.strict:
        options["on_invalid"] = "raise"
    fitted = _model(options, run)
    printer = Printer(fitted, answer, details, as_json)
    if run.resume is not None:
        _warn_of_repeats(fitted, files)
    live = run.every is not None or run.seconds is not None
    windowed = fitted if isinstance(fitted, Windowed) else None
    if live and windowed:
        raise OptionError(
            "windows are printed as they close, so leave out --every and --seconds; see --grace"
        )
    stopper, shown = Stopper(), -1
    try:
        if run.scheduler is not None:
            if live or run.resume:
                raise OptionError("--scheduler cannot be combined with --every, --seconds or --resume")
            from iboss_stream.dask import select_files

            keywords: Any = {
                **options,
                **reading.read_options(),
                "stream": run.stream,
                "threads": run.threads,
            }
            fitted = select_files(files, scheduler=run.scheduler, **keywords)
        elif windowed:
            with stopper, opened(files, fitted.wanted, reading, bar=False) as batches:
                for window in windowed.windows(stopper.guard(batches)):
                    if run.save is not None:  # the stream may go on, and add to a window that is still open
                        window = replace(window, final=_has_closed(window, windowed))
                    printer.show(segments(window), fitted)
            shown = fitted.position
        else:
            with stopper, opened(files, fitted.wanted, reading, bar=not live) as batches:
                for _ in fitted.watch(stopper.guard(batches), every=run.every, seconds=run.seconds):
                    if fitted.n:
                        printer.show(segments(fitted), fitted)
                        shown = fitted.position
                    else:
                        say(f"warning: {nothing_usable(fitted)}")
    except BrokenPipeError:  # nobody reads the estimates any more, but the rows so far are worth keeping
        if run.save is not None:
            fitted.save(run.save)
        raise
    if stopper.signal is not None:
        say(f"stopped after {fitted.n:,} rows")
    try:
        if run.save is not None:
            fitted.save(run.save)
    finally:
        printer.finish(fitted, shown=fitted.position == shown)
    if stopper.signal is not None:
        raise Exit(128 + stopper.signal)


def _has_closed(window: Any, model: Any) -> bool:
    from iboss_stream._api.segments import assigner

    windows = assigner(model)
    return windows.is_closed(windows.pane_at(window.start)[0])


def _warn_of_repeats(model: AnyModel, files: list[str]) -> None:
    from iboss_stream._read.files.paths import expand

    read = {os.path.normpath(name) for name in model.files}
    if again := [path for path in expand(files)[0] if os.path.normpath(path) in read]:
        say(f"warning: the state already has rows from {listing(again)}; the same rows will count twice")


def _model(options: dict[str, Any], run: RunFlags) -> AnyModel:
    from iboss_stream import load
    from iboss_stream._api.kinds import model_of

    if run.resume is None:
        if "target" not in options and "formula" not in options:
            raise OptionError("name the response with --target, or give a --formula")
        return model_of({**options, "stream": run.stream, "threads": run.threads})
    model = load(run.resume)
    had = {**model.options, "stream": model.stream}
    asked = model_of({**had, **options, "stream": run.stream or model.stream, "threads": run.threads})
    for name, value in {**asked.options, "stream": asked.stream}.items():
        if value != had.get(name) and not (name.startswith("max_") and name in had):
            raise MergeError(
                f"cannot resume {run.resume} with {name} {value!r}: it was saved with {had.get(name)!r}"
            )
    if asked.options != model.options:  # other limits
        asked.merge(model)
        if "window" in had:
            options = {"keep": model.keep, **options}
        model = asked
    model.threads = asked.threads
    if "keep" in options:
        model.keep = options["keep"]
    return model
