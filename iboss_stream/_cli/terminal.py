"""Users' text on a terminal, where it must not act as a control code."""

from __future__ import annotations

import sys


def say(message: str) -> None:
    """Results go to stdout, and everything else through this."""
    print(printable(message), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
