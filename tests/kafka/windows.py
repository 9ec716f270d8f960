"""The groups and windows of a topic, worked out from its records, sharing no code with the package."""

import json
import math
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np

from tests.kafka.support import least_squares

START = datetime(2024, 5, 1, tzinfo=UTC).timestamp()
FOR_EVER = {"retention.ms": "-1"}
"""Or the broker would delete records as old as `START`."""


class Offline:
    """Lengths are seconds. `rows` maps the output key of each result, less its prefix, to its rows."""

    def __init__(self, feed, size=None, step=None, grace=0, by=None):
        self._feed, self.rows, self.late, self.ends = feed, defaultdict(list), 0, {}
        recent, clocks = defaultdict(lambda: [-math.inf] * 9), defaultdict(lambda: -math.inf)
        for record in feed.read(feed.topic):
            fields, time, starts = json.loads(record.value), record.timestamp / 1000, [None]
            if size:
                pane = time // (step or size) * (step or size)
                starts, late = (
                    np.arange(pane, time - size, -(step or size)),
                    pane + size < clocks[record.partition] - grace,
                )
                recent[record.partition] = [*recent[record.partition][1:], time]
                clocks[record.partition] = max(clocks[record.partition], sorted(recent[record.partition])[4])
                self.late += late
            for start in () if size and late else starts:
                window = [datetime.fromtimestamp(start, UTC).isoformat()] if size else []
                key = "/".join([*window, *([str(fields[by]).replace("/", "%2F")] if by else [])])
                self.rows[key].append([fields[name] for name in feed.columns])
                self.ends[key] = size and start + size
        self.closed = {key for key, end in self.ends.items() if size and end < max(clocks.values()) - grace}

    def check(self, key, answer):
        table = np.array(self.rows[key])
        assert answer["n"] == len(table), key
        if len(table) > table.shape[1]:
            expected = least_squares(table[:, :-1], table[:, -1])
            np.testing.assert_allclose([answer["intercept"], *answer["coef"].values()], expected, rtol=1e-6)

    def is_sent(self, output, keys):
        """Whether the last value under each of these keys has all its rows. If so, each is checked."""
        last = last_values(self._feed, output)
        if any(last.get(key, {}).get("n", 0) < len(self.rows[key]) for key in keys):
            return False
        assert last.keys() == set(keys)
        for key in keys:
            self.check(key, last[key])
            assert last[key].get("final", False) == (key in self.closed)
        return True


def last_values(feed, topic):
    return {each.key.decode().partition("/")[2]: json.loads(each.value) for each in feed.read(topic)}
