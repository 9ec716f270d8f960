"""What groups mean to a route and a metric. `NoGroups` stands in for a model without them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from iboss_stream._api.segments import Segment
from iboss_stream._data.cells import to_label
from iboss_stream._errors import OptionError, listing
from iboss_stream.kafka._client.failures import NotFoundError

Query = Mapping[str, list[str]]
"""All the values of each parameter in a URL."""


class NoGroups:
    query_parameters: tuple[str, ...] = ()
    metric_names: tuple[str, ...] = ()

    def require(self) -> Groups:
        raise NotFoundError("this daemon's model has no groups")

    def count(self, model: Any) -> None:
        return None

    def key_in(self, query: Query) -> tuple[str, ...]:
        return ()

    def select(self, model: Any, key: tuple[str, ...]) -> Segment:
        return Segment(model)


class Groups:
    """Each `model` that its methods take is a `Grouped`, by these columns."""

    query_parameters = ("key",)
    metric_names = ("iboss_refused_key_rows",)

    def __init__(self, by: str | list[str]) -> None:
        self._by = [by] if isinstance(by, str) else by

    def require(self) -> Groups:
        return self

    def count(self, model: Any) -> int:
        return len(model)

    def key_in(self, query: Query) -> tuple[str, ...]:
        key = tuple(query.get("key", ()))
        if key and len(key) != len(self._by):
            raise OptionError(f"give key once for each of {listing(self._by)}, in that order")
        return key

    def select(self, model: Any, key: tuple[str, ...]) -> Segment:
        """One group or, without a key, all of them together."""
        if not key:
            return Segment(model.total())
        if key not in model:
            raise NotFoundError(f"no group has the key {listing(key)}; see /groups")
        # A URL holds only text, but the answer gives the key as the data have it.
        as_in_data = next((each for each in model if labels(each) == labels(key)), key)
        return Segment(model[key], self.by_column(as_in_data))

    def by_column(self, key: object) -> dict[str, Any]:
        return dict(zip(self._by, _cells(key), strict=True))


Grouping = NoGroups | Groups


def labels(key: object) -> list[str]:
    """A group's key as text, which is the same however the messages spelt it."""
    return [str(to_label(cell)) for cell in _cells(key)]


def _cells(key: object) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
