"""What happens to a skipped row besides being counted: a line in the log, a dead letter, and ill health."""

from __future__ import annotations

from collections import Counter
from itertools import groupby
from typing import Any

import numpy as np

from iboss_stream import Skip
from iboss_stream._api.kinds import AnyModel
from iboss_stream._batches.batch import LATE, MALFORMED, MISSING
from iboss_stream._batches.losses import DIRT
from iboss_stream._daemon_options import DaemonOptions
from iboss_stream.kafka._consume.dead_letters import DeadLetters
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._messages.decoder import NOT_BAD, Decoder
from iboss_stream.kafka._messages.rows import MessageBatch
from iboss_stream.kafka._messages.table import Messages

_RECENT_ROWS = 2000
_LOSSES = {LATE: 1} | dict.fromkeys((MALFORMED, *DIRT), 2)  # a gap is no loss: the row never had that cell
_MAX_LISTED = 50  # skipped rows that a dead letter's header describes


class SkipReporter:
    def __init__(self, options: DaemonOptions, decoder: Decoder, letters: DeadLetters) -> None:
        self._options = options
        self._decoder = decoder
        self._throttle = Throttle()
        self.letters = letters
        self.example = ""
        """A sentence, after a space, on a row that was skipped lately. It is served, so it quotes nothing."""
        self.bad_runs: Counter[int | None] = Counter()
        """Rows skipped since the last usable one: of each partition, and under None, of them all."""
        self.recent: dict[int | None, np.ndarray] = {}
        """Likewise, the recent rows that passed the filter: 1 if late, 2 if unreadable, and otherwise 0."""

    def report(self, messages: Messages, rows: MessageBatch, skips: list[Skip], used: int) -> None:
        """Take a batch, of which some rows were skipped and some `used`."""
        bad = [skip for skip in skips if skip.reason not in NOT_BAD]
        partition = messages.partition
        losses = _losses(rows.batch.size, skips, used)
        for whose in (partition, None):
            self.recent[whose] = np.concatenate([self.recent.get(whose, losses[:0]), losses])[-_RECENT_ROWS:]
            self.bad_runs[whose] = 0 if used else self.bad_runs[whose] + len(bad)
        for skip in bad:
            if self._throttle.allows(skip.reason):
                self._log(messages, rows, skip)
        if self._options.dead_letter_topic is not None:
            for offset, group in groupby(bad, lambda skip: int(rows.offset[skip.row])):
                own = list(group)
                listed = [_describe(rows, skip) for skip in own[:_MAX_LISTED]]
                self.letters.send(partition, messages.message(offset), len(own), listed)

    def _log(self, messages: Messages, rows: MessageBatch, skip: Skip) -> None:
        row = _describe(rows, skip)
        offset = int(rows.offset[skip.row])
        column = "" if skip.column is None else f" in column {skip.column!r}"
        hint = self._decoder.hint(messages.message(offset))
        # An empty cell has no value to show, and the hint may quote a whole message already.
        is_said = skip.reason == MISSING or (skip.column is None and str(row["value"]) in hint)
        value = "" if is_said else f": {row['value']!r}"
        place = f"partition {messages.partition}, offset {offset}, item {row['item']}"
        said = f"{place}: {skip.reason}{column}{value}. {hint}"
        self.example = f" One was at {place}: {skip.reason}{column}. The log says what it held."
        log.warning("skipped a row at %s More like it are counted, and logged now and then.", said)


def bad_rows(model: AnyModel) -> Counter[str]:
    """By reason, the skipped rows with which something was wrong."""
    return Counter({reason: n for reason, n in model.skipped.items() if reason not in NOT_BAD})


def _losses(size: int, skips: list[Skip], used: int) -> np.ndarray:
    """The last rows of a batch, as `SkipReporter.recent` has them."""
    losses = np.zeros(size, np.int8)
    losses[[skip.row for skip in skips]] = [_LOSSES.get(skip.reason, 0) for skip in skips]
    if (filtered := size - len(skips) - used) > 0:
        # Which rows the filter left out is not recorded, so take them to be evenly spread.
        others = np.flatnonzero(losses == 0)
        losses = np.delete(losses, others[np.arange(filtered) * len(others) // filtered])
    return losses[-_RECENT_ROWS:]


def _describe(rows: MessageBatch, skip: Skip) -> dict[str, Any]:
    return {
        "item": 0 if rows.item is None else int(rows.item[skip.row]),
        "reason": skip.reason,
        "column": skip.column,
        "value": None if skip.value is None else str(skip.value)[:160],
    }
