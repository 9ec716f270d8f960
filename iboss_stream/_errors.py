"""The errors the package raises on purpose, and its one warning."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from types import ModuleType

_naming_flags = False
# A `Path` makes one slash of two.
_URL_LOGIN = re.compile(r"(?<=\w\w:/)(/?)[^\s'\"]{0,2000}@")
_URL_QUERY = re.compile(r"(?<=\w\w:/)([^\s?]{0,2000}\?)[^\s'\"]*[^\s'\":;,.]")


class IBOSSError(Exception):
    """Base of every error the package raises on purpose."""

    def __init__(self, *messages: object) -> None:
        # A message quotes paths, names and cells, and ends up on terminals and in logs.
        super().__init__(
            *(printable(redacted(each), "\n") if isinstance(each, str) else each for each in messages)
        )


class OptionError(IBOSSError, ValueError):
    """An option has a value that cannot be used."""


class InputError(IBOSSError, ValueError):
    """The data cannot be read as asked."""


class LimitError(IBOSSError):
    """A batch would take a model past a limit of memory, groups or panes. The model is as it was."""


class NoDataError(IBOSSError, ValueError):
    """There are no usable rows to estimate from."""


class MergeError(IBOSSError, ValueError):
    """Two selectors cannot be combined."""


class StateError(IBOSSError, ValueError):
    """Saved state cannot be read or written."""


class ClusterError(IBOSSError):
    """A Kafka cluster cannot be reached, or refuses what is asked of it."""


class MissingExtraError(IBOSSError, ImportError):
    """An optional dependency is not installed."""


class PredictionWarning(UserWarning):
    """The data do not determine some predictions, or their intervals."""


for _public in (IBOSSError, *IBOSSError.__subclasses__(), PredictionWarning):
    _public.__module__ = "iboss_stream"  # as pickles and tracebacks name it


def option(keyword: str, value: object = ..., flag: str | None = None) -> str:
    """An option as the user would write it: `skip_lines=2` in Python, `--skip-lines 2` in a command.

    `flag` is for one that a command spells otherwise.
    """
    if not _naming_flags:
        return f"{keyword}=" + ("..." if value is ... else repr(value))
    if flag:
        return flag
    flag = keyword.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    shown = repr(value) if " " in str(value) else value
    return f"--{flag}" if value is ... else f"--{flag} {shown}"


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """For the length of a command, on all threads, `option` gives flags."""
    global _naming_flags
    before, _naming_flags = _naming_flags, True
    try:
        yield
    finally:
        _naming_flags = before


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in your copy of iboss-stream'
        ) from error


def printable(text: str, allowed: str = "") -> str:
    """Control characters in users' text are shown, not sent to the terminal."""
    return "".join(each if each.isprintable() or each in allowed else repr(each)[1:-1] for each in text)


def redacted(text: str) -> str:
    """Without the login or the query of any URL, either of which may hold a secret."""
    return _URL_QUERY.sub(r"\1***", _URL_LOGIN.sub(r"\1***@", text))


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown_column(name: str, available: Iterable[str], where: str = "the data") -> InputError:
    """The error for a column that is not there, with the nearest name as a hint."""
    names = list(available)
    folded = {other.strip().casefold(): other for other in names}
    close = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
    hint = f"did you mean {folded[close[0]]!r}?" if close else f"the columns are {listing(names) or 'none'}"
    return InputError(f"no column {name!r} in {where}; {hint}")
