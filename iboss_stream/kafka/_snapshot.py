"""The answer for a whole topic at one moment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from iboss_stream import Selector
from iboss_stream._api.kinds import AnyModel
from iboss_stream._api.segments import latest_segments
from iboss_stream._options import Cov, Method
from iboss_stream._pickling import Versioned


@dataclass(frozen=True)
class Snapshot(Versioned):
    """The merged state of all partitions of a topic, with the records that it covers.

    `Daemon.run` and `Daemon.snapshot` return one. It is a copy, so later records do not change it.

    Attributes
    ----------
    selector
        The merged model. It is of the class that the daemon was given, and `model` says that better
        for a `Grouped` or a `Windowed`.
    topic
        The name of the topic.
    offsets
        For each partition that has been started, the offset of the first record not yet counted.
    gaps
        For each partition that has any, the ranges [start, stop) of offsets that expired or were unreadable.

    Examples
    --------
    >>> selector = Selector(features=["x"], target="y")
    >>> selector.update([{"x": x, "y": 2 * x} for x in range(5)])
    >>> answer = Snapshot(selector, "events", {0: 5}, {}).to_dict()
    >>> answer["n"], answer["offsets"]
    (5, {'0': 5})
    """

    __module__ = "iboss_stream.kafka"

    selector: Any
    topic: str
    offsets: dict[int, int]
    gaps: dict[int, tuple[tuple[int, int], ...]]

    @property
    def model(self) -> AnyModel:
        """The merged `Selector`, `Grouped` or `Windowed`."""
        return self.selector

    def to_dict(
        self, method: Method | None = None, cov: Cov | None = None, *, anytime: bool = False
    ) -> dict[str, Any]:
        """The estimate, with the records that it covers, for strict JSON.

        Parameters
        ----------
        method, cov
            As for `Selector.estimate`.
        anytime
            As for `Estimate.to_dict`.

        Returns
        -------
        dict
            `topic`, `offsets` and `gaps`, and all of `Estimate.to_dict()`. With groups, windows or several
            responses, `results` takes the place of the latter: one such dict for each, of the latest window.

        Raises
        ------
        NoDataError
            If a selector or a windowed model has no usable row.
        """
        model = self.model
        if isinstance(model, Selector) and len(model.targets) == 1:
            return model.estimate(method, cov).to_dict(anytime=anytime) | coverage(self)
        results = [each.to_dict(method, cov, anytime) for each in latest_segments(model)]
        return {"results": results} | coverage(self)


def coverage(snapshot: Snapshot) -> dict[str, Any]:
    """The records that a snapshot covers, as every answer in JSON gives them."""
    return {
        "topic": snapshot.topic,
        "offsets": {str(number): offset for number, offset in snapshot.offsets.items()},
        "gaps": {str(number): list(map(list, gaps)) for number, gaps in snapshot.gaps.items()},
    }
