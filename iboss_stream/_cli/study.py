"""`iboss-stream study`."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Exit, Option

from iboss_stream._cli.overwriting import check_outputs
from iboss_stream._cli.terminal import say
from iboss_stream._errors import OptionError, listing, require

if TYPE_CHECKING:
    from iboss_stream.study._presets import Settings
    from iboss_stream.study._results import Results


def study(
    preset: Annotated[
        Literal["quick", "standard", "full"],
        Option(
            help="quick (2 minutes), standard (15) or full (the paper's settings; hours).", metavar="NAME"
        ),
    ] = "quick",
    out: Annotated[Path, Option("--out", "-o", help="For tables and figures.", metavar="FOLDER")] = Path(
        "out/study"
    ),
    only: Annotated[
        list[str] | None,
        Option(
            help="cases, interactions, elastic-net, long-stream, largest-k, cpu-time or column-order. "
            "Repeatable.",
            metavar="NAME",
        ),
    ] = None,
    repetitions: Annotated[
        int | None, Option(help="Of each experiment, in place of the preset's.", min=2, metavar="N")
    ] = None,
    seed: Annotated[int, Option(help="Decides all random draws.", min=0, metavar="N")] = 0,
    figures: Annotated[bool, Option(help="Also draw the plots.")] = True,
) -> None:
    """Rerun the simulations of the IBOSS paper, and test each of its claims.

    Ctrl-C ends the run early and reports the repetitions that are complete.
    """
    from rich.console import Console
    from rich.progress import track

    from iboss_stream.study._results import Results
    from iboss_stream.study._run import measure, plan

    settings = _settings(preset, only, repetitions)
    if figures:
        require("matplotlib", "plot")
    if settings.repetitions["elastic-net"]:
        require("sklearn", "sklearn")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"cannot make the folder {out}: {error.strerror}") from None
    check_outputs([out / "claims.md"], [])
    if (out / "results.csv").exists() and not (out / "claims.md").exists():
        raise OptionError(f"{out} has a results.csv that is no study's; give --out another folder")
    results, steps, done, console = Results(), plan(settings), 0, Console(stderr=True)
    bar = track(steps, "Repetitions", console=console, transient=True, disable=not console.is_terminal)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(bar):  # type: ignore[type-var]
        for step in bar:
            results.add(measure(step, settings, seed))
            done += 1
    if done < len(steps):
        say(f"stopped after {done:,} of {len(steps):,} repetitions")
    if done:
        _report(results, settings, out, figures)
    if done < len(steps):
        raise Exit(130)


def _settings(preset: str, only: list[str] | None, repetitions: int | None) -> Settings:
    from iboss_stream.study._presets import EXPERIMENTS, PRESETS

    if unknown := [name for name in only or () if name not in EXPERIMENTS]:
        raise OptionError(f"there is no experiment {unknown[0]!r}; --only takes {listing(EXPERIMENTS)}")
    usual = PRESETS[preset].repetitions
    chosen = only or [name for name in usual if usual[name]]
    counts = {name: (repetitions or usual[name] or 2) if name in chosen else 0 for name in usual}
    return dataclasses.replace(PRESETS[preset], repetitions=counts)


def _report(results: Results, settings: Settings, out: Path, plots: bool) -> None:
    from iboss_stream.study._claims import claims
    from iboss_stream.study._figures import figures
    from iboss_stream.study._tables import all_tables, as_csv, claims_table

    verdicts = claims_table(claims(results, settings))
    texts = {"claims.md": verdicts, "tables.md": all_tables(results), "results.csv": as_csv(results)}
    for name, text in texts.items():
        (out / name).write_text(text, encoding="utf-8")
    for name, png in figures(results) if plots else ():
        (out / f"{name}.png").write_bytes(png)
    print(verdicts, end="")
    say(f"wrote the tables{' and figures' if plots else ''} to {out}")
