"""Users' text on a terminal, where it must not act as a control code."""

from __future__ import annotations

import sys

from iboss_stream._errors import printable


def say(message: str) -> None:
    """Results go to stdout, and everything else through this."""
    print(printable(message, "\n"), file=sys.stderr, flush=True)
