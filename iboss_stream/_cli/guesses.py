"""Leads from a wrong first guess at a command's flags to the right ones."""

from __future__ import annotations

import collections
import itertools
import os
import re
import shlex
from typing import Any

from typer.core import TyperCommand

from iboss_stream._guesses import answer_to


class GuidingCommand(TyperCommand):
    """The parser would take the b of `--features a b` for a file, and keep only the last of two lists."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        metavars = {flag: each.metavar or "" for each in self.params for flag in each.opts}
        words = [part for word in args for part in (word.split("=", 1) if word[:2] == "--" else [word])]
        lists: dict[str, list[str]] = collections.defaultdict(list)
        for at, word in enumerate(words):
            ours = answer_to("synonym", word, "--{}").replace("_", "-")
            if word.startswith("--") and word not in metavars and ours in metavars:
                ctx.fail(f"No such option: {word}. Did you mean {ours}?")
            if metavars.get(word, "").startswith("A,B"):
                lists[word] += [*words[at + 1 : at + 2], *itertools.takewhile(_is_column, words[at + 2 :])]
            if len(lists[word]) > 1:
                joined = shlex.quote(",".join(name.strip(",") for name in lists[word]))
                ctx.fail(f"If {lists[word][-1]!r} is a further column, and not a file, write {word} {joined}")
        return super().parse_args(ctx, args)


def _is_column(word: str) -> bool:
    """Neither a flag nor a file, nor like the mistyped name of one."""
    return not (re.search(r"^[-~]|[/\\*?[]|\.[a-z0-9]{2,7}$", word) or os.path.exists(word))
