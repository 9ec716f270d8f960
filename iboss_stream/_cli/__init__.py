"""The `iboss-stream` command. Commands import the heavy parts inside their bodies, so help is quick."""

from __future__ import annotations

import gc
import importlib
import io
import os
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

import iboss_stream
from iboss_stream._cli.guesses import GuidingCommand
from iboss_stream._cli.terminal import say
from iboss_stream._errors import naming_flags

_MODULES = {
    "fit": "fit",
    "select": "select",
    **dict.fromkeys(["show", "merge", "predict", "report"], "states"),
    "study": "study",
    "consume": "kafka_consume",
    "produce": "kafka_produce",
}
"""Of each command."""


def app_with(commands: Iterable[str] = _MODULES) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        callback=_about,
    )
    for name in commands:
        module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
        app.command(cls=GuidingCommand)(getattr(module, name))
    return app


def _version(asked: bool) -> None:
    if asked:
        print(f"iboss-stream {iboss_stream.__version__}")
        raise typer.Exit


def _about(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Linear regression in one pass over files, pipes and Kafka topics, keeping only k rows."""
    context.with_resource(naming_flags())


def main() -> None:
    # Collecting every 700 objects would add a quarter to the imports, so the first collection waits for them.
    gc.set_threshold(500_000)
    gc.callbacks.append(lambda phase, details: gc.set_threshold(100_000))
    # By default, OpenBLAS's idle threads spin for 2^28 cycles after each call, on cores that reading needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    # With colorama installed, numba colours each of the errors that it raises and catches while it compiles.
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # To set up the other commands' flags would add a few percent to a small fit.
    app = app_with(_MODULES.keys() & sys.argv[1:2] or _MODULES)
    try:
        try:
            app(prog_name="iboss-stream")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit complains
        sys.exit(1)
    except (iboss_stream.IBOSSError, OSError) as error:
        say(f"error: {error}")
        sys.exit(1)
    except MemoryError:
        say("error: out of memory; a smaller --k or fewer features need less")
        sys.exit(1)
    finally:
        gc.freeze()  # spares the exit a last collection of numba's many objects
