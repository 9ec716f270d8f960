"""`iboss-stream fit`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit

from iboss_stream._cli.flags import flag, given, with_groups
from iboss_stream._cli.options import EstimateFlags, JsonFlag, ModelFlags
from iboss_stream._cli.output import DetailFlags, Printer
from iboss_stream._cli.overwriting import OverwriteFlag, StateOutput, check_outputs
from iboss_stream._cli.read_flags import ReadFlags
from iboss_stream._cli.reading import Files, Stopper, opened
from iboss_stream._cli.split_flags import SplitFlags
from iboss_stream._cli.terminal import say
from iboss_stream._errors import MergeError, OptionError, listing

if TYPE_CHECKING:
    from iboss_stream._api.kinds import AnyModel
    from iboss_stream._batches.batch import Batch
    from iboss_stream._state.state import State


_run = partial(flag, "Run")
_ON_CELLS = ("missing", "decimal", "encoding", "totals")


@dataclass(frozen=True)
class RunFlags:
    every: Annotated[int | None, _run("Print an estimate every N rows.", "N")] = None
    seconds: Annotated[float | None, _run("Print an estimate this often, as rows arrive.", "S")] = None
    save: Annotated[Path | None, _run("Save the state at the end, also after Ctrl-C.", "STATE")] = None
    resume: Annotated[Path | None, _run("Add the rows to this saved state's.", "STATE")] = None
    stream: Annotated[str | None, _run("Name the stream, so that merging it twice is refused.", "NAME")] = (
        None
    )
    strict: Annotated[bool, _run("Stop at the first unusable row; do not skip it.", None, "--strict")] = False
    skip_invalid: Annotated[
        bool, _run("Skip unusable rows, however many there are.", None, "--skip-invalid")
    ] = False
    threads: Annotated[int | None, _run("The most threads to select with.", "N")] = None
    scheduler: Annotated[str | None, _run("Read the files on this Dask cluster.", "ADDRESS")] = None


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
    overwrite: OverwriteFlag = False,
) -> None:
    """Fit a linear model to files or a pipe, in one pass.

    Example: iboss-stream fit flights.csv --target arr_delay --features dep_delay,distance
    """
    from iboss_stream._api.answers import implied_options
    from iboss_stream._api.base import state_of
    from iboss_stream._read.files.paths import expand

    options = model.selector_options() | split.split_options() | implied_options(answer.method)
    if run.strict and run.skip_invalid:
        raise OptionError("give --strict or --skip-invalid, not both")
    on_invalid = "raise" if run.strict else "skip" if run.skip_invalid else None
    options |= given({"on_invalid": on_invalid, "stream": run.stream, "threads": run.threads})
    has_use_for_rows = run.save or run.resume or details.diagnostics or details.subdata
    if not has_use_for_rows and _needs_only_sums(options, answer):
        options["k"] = 0
    fitted = _resumed(run.resume, options) if run.resume else _new_model(options)
    printer = Printer(fitted, answer, details, as_json)
    inputs, _ = expand(files)
    check_outputs([details.subdata, details.output], inputs, run.save)
    check_outputs([details.subdata, details.output], fitted.files)
    saving = StateOutput(run.save, overwrite, [run.resume] if run.resume else []) if run.save else None
    if run.resume:
        _recognise_by_name(state_of(fitted), run.resume, inputs)
    start = state_of(fitted)
    read_options = _remembered(start.files.options, fitted.files, inputs) | reading.read_options()
    if saving:
        saving.check_fit(fitted, inputs, read_options.get("sheet"))
    is_live = run.every is not None or run.seconds is not None
    is_windowed = "window" in fitted.options
    if is_live and is_windowed:
        raise OptionError(
            "windows are printed as they close, so leave out --every and --seconds; see --grace"
        )
    if run.scheduler is not None and (is_live or run.resume):
        raise OptionError("--scheduler cannot be combined with --every, --seconds or --resume")

    stopper, shown = Stopper(), False
    if run.scheduler is not None:
        from iboss_stream.dask import select_files

        fitted = select_files(files, scheduler=run.scheduler, **options, **read_options)
    else:
        read = _read_windows if is_windowed else _read
        bar = not (is_live or is_windowed)
        try:
            with stopper, opened(files, fitted.wanted, read_options, bar, start.files) as batches:
                shown = read(fitted, stopper.guard(batches), run, printer)
        except BrokenPipeError:  # nobody reads the estimates any more, but the rows so far are worth keeping
            if saving and fitted.n:
                saving.save(fitted, is_whole=False)
            raise
    if stopper.signal is not None:
        say(f"stopped after {fitted.n:,} rows")
    try:
        if saving and fitted.n:
            has_ended = stopper.signal is None
            loss = _forgetting(start, state_of(fitted)) if has_ended and saving.is_continued else None
            saving.save(fitted, has_ended, loss)
    finally:
        printer.finish(fitted, shown)
    if stopper.signal is not None:
        raise Exit(128 + stopper.signal)


def _read(model: Any, batches: Iterator[Batch], run: RunFlags, printer: Printer) -> bool:
    """Print estimates as they are due. Returns whether the last one was of all the rows."""
    from iboss_stream._api.oneshot import nothing_usable

    shown = -1
    for _ in model.watch(batches, every=run.every, seconds=run.seconds):
        if model.n:
            printer.show(model, model)
            shown = model.position
        else:
            say(f"warning: {nothing_usable(model)}")
    return bool(shown == model.position)


def _read_windows(model: Any, batches: Iterator[Batch], run: RunFlags, printer: Printer) -> bool:
    """Print each window as it closes, and the rest at the end."""
    from iboss_stream._api.segments import assigner
    from iboss_stream._windows.windows import KEEP

    if run.save is None:  # nothing asks for a window once it is printed, so even a file need not keep all
        model.keep = KEEP if model.keep is None else model.keep
    for window in model.windows(batches):
        if run.save is not None:  # the stream may go on, and add to a window that is still open
            clock = assigner(model)
            window = replace(window, final=clock.is_closed(clock.pane_at(window.start)[0]))
        printer.show(window, model)
    return True


def _recognise_by_name(state: State, path: Path, files: list[str]) -> None:
    """A state of an earlier release knows only the names of its files. Those that are older than it are read.

    A lone file is more likely a nightly one with new rows, whatever a copy has done to its time.
    """
    from iboss_stream._read.files.marks import sightings

    names = set() if state.files.marks else set(map(os.path.abspath, state.file_names))
    again = [name for name in files if os.path.abspath(name) in names]
    older = [name for name in again if len(files) > 1 and os.path.getmtime(name) <= path.stat().st_mtime]
    for seen in sightings(older, state.files, None):
        if seen.mark:
            state.files = state.files.with_progress(seen.mark, whole=True)
    if doubtful := sorted(set(again).difference(older)):
        say(f"warning: the state has rows from {listing(doubtful)}; any that come again will count twice")


def _remembered(options: Mapping[str, Any], earlier: list[str], files: list[str]) -> dict[str, Any]:
    """The options that the earlier files were read with. Those on a layout hold only for the same kind."""
    is_same_kind = {Path(name).suffix for name in files} <= {Path(name).suffix for name in earlier}
    return {name: value for name, value in options.items() if is_same_kind or name in _ON_CELLS}


def _forgetting(before: State, after: State) -> str | None:
    """A long pipe is taken to be endless. If it has ended after all, it must not cost the earlier windows."""
    was, now = (getattr(state.store, "windows", None) for state in (before, after))
    if was and now and getattr(was, "may_end", False) and was.first_pane != now.first_pane:
        return "has windows that so long a pipe has pushed out (give a file, or --keep)"
    return None


def _needs_only_sums(options: dict[str, Any], answer: EstimateFlags) -> bool:
    """Rows kept for each of many groups or windows would take most of the time and the memory."""
    from iboss_stream._api.answers import REFINED

    is_split = "by" in options or "window" in options
    speaks_of_rows = options.keys() & {"k", "sample_size", "select_on", "refine"}
    return is_split and not speaks_of_rows and answer.method in (None, REFINED.name) and answer.cov != "hc3"


def _new_model(options: dict[str, Any]) -> AnyModel:
    from iboss_stream._api.kinds import model_of

    if "target" not in options and "formula" not in options:
        raise OptionError("name the response with --target, or give a --formula")
    return model_of(options)


def _resumed(path: Path, options: dict[str, Any]) -> AnyModel:
    """The saved model. Of its options, only the limits, `keep`, `on_invalid` and the threads may change."""
    from iboss_stream import load
    from iboss_stream._api.kinds import model_of
    from iboss_stream._api.segments import assigner

    model = load(path)
    model.on_invalid = options.get("on_invalid", model.on_invalid)
    had = {**model.options, "stream": model.stream}
    asked: Any = model_of(had | options)
    for name, value in {**asked.options, "stream": asked.stream}.items():
        if value != had.get(name) and not (name.startswith(("max_", "on_")) and name in had):
            raise MergeError(
                f"cannot resume {path} with {name} {value!r}: it was saved with {had.get(name)!r}"
            )
    if "window" in had:
        model.keep = asked.keep = options.get("keep", "auto" if assigner(model).may_end else model.keep)
    if asked.options != model.options:  # other limits
        asked.merge(model)
        return asked
    model.threads = asked.threads
    return model
