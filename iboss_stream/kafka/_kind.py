"""The one place where the daemon asks what kind of model it was given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from kafka import KafkaProducer

from iboss_stream import Window, Windowed
from iboss_stream._api.kinds import AnyModel
from iboss_stream._errors import OptionError
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._consume.backpressure import Backpressure, NoBackpressure, WindowBackpressure
from iboss_stream.kafka._grouping import Grouping, Groups, NoGroups
from iboss_stream.kafka._options import DaemonOptions
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.windows import NoWindows, Windowing, WithWindows, with_default_grace
from iboss_stream.kafka._publish.publisher import EstimatePublisher, GroupPublisher, Publisher
from iboss_stream.kafka._publish.windows import WindowPublisher

_MakePublisher = Callable[[DaemonOptions, Cluster, PartitionStates, KafkaProducer | None], Publisher]


@dataclass(frozen=True)
class ModelKind:
    """The parts of a daemon that differ between a selector, groups and windows."""

    template: AnyModel
    """An empty model, of which each partition gets a clone."""
    grouping: Grouping
    windowing: Windowing
    make_publisher: _MakePublisher
    make_backpressure: Callable[[PartitionStates, float], Backpressure]


def kind_of(model: AnyModel, on_window: Callable[[Window], object] | None) -> ModelKind:
    grouping: Grouping = NoGroups()
    publisher: _MakePublisher = EstimatePublisher
    if "by" in model.options:
        grouping = Groups(model.options["by"])
        publisher = GroupPublisher
    if isinstance(model, Windowed):
        template = with_default_grace(model)
        windows = WithWindows(template)
        publisher = partial(WindowPublisher, windows=windows, on_window=on_window)
        return ModelKind(template, grouping, windows, publisher, partial(WindowBackpressure, windows))
    if on_window is not None:
        raise OptionError("on_window needs a Windowed model")
    return ModelKind(model.clone(), grouping, NoWindows(), publisher, NoBackpressure)
