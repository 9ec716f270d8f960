"""Times and decimals, which Avro, Kafka Connect and Debezium store as integers and bytes."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from iboss_stream._batches.cells import Instant, in_utc, is_in_utc

_CONNECT = "org.apache.kafka.connect.data."
_DEBEZIUM = "io.debezium.time."
_TIME_TYPES = {
    "M8[D]": ("date", f"{_CONNECT}Date", f"{_DEBEZIUM}Date"),
    "M8[ms]": ("timestamp-millis", "local-timestamp-millis", f"{_CONNECT}Timestamp", f"{_DEBEZIUM}Timestamp"),
    "M8[us]": ("timestamp-micros", "local-timestamp-micros", f"{_DEBEZIUM}MicroTimestamp"),
    "M8[ns]": ("timestamp-nanos", "local-timestamp-nanos", f"{_DEBEZIUM}NanoTimestamp"),
    "m8[ms]": ("time-millis", f"{_CONNECT}Time", f"{_DEBEZIUM}Time"),
    "m8[us]": ("time-micros", f"{_DEBEZIUM}MicroTime", f"{_DEBEZIUM}MicroDuration"),
    "m8[ns]": (f"{_DEBEZIUM}NanoTime", f"{_DEBEZIUM}NanoDuration"),
}
# The others are local times. So is Debezium's Timestamp, which stands for a column with no zone.
_IN_UTC = ("timestamp-millis", "timestamp-micros", "timestamp-nanos", f"{_CONNECT}Timestamp")
_MAX_DECIMAL_BYTES = 512
_MAX_SCALE = 2000


@dataclass(frozen=True)
class Ticks:
    """A count of days or of fractions of a second."""

    dtype: np.dtype

    def __call__(self, stored: Any) -> Any:
        if type(stored) is not int:
            return stored
        if not self.holds(stored):
            return "a time out of range"
        time = self.dtype.type(stored, np.datetime_data(self.dtype)[0])
        return Instant(time) if is_in_utc(self.dtype) else time

    def holds(self, stored: Any) -> Any:
        """Whether a count, or each of an array of them, can be made seconds without overflow."""
        most = 2**32 if self.dtype == "M8[D]" else 2**63 - 1
        return (-most <= stored) & (stored <= most)


@dataclass(frozen=True)
class Scaled:
    """A big-endian integer, in bytes or base64, to be divided by a power of ten.

    Without a `scale`, each cell is a record of its own `scale` and `value`.
    """

    scale: int | None

    def __call__(self, stored: Any) -> Any:
        scale = self.scale
        if scale is None:
            if type(stored) is not dict:
                return stored
            scale = stored.get("scale")
            stored = stored.get("value")
        if type(stored) is str:
            try:
                stored = base64.b64decode(stored, validate=True)
            except ValueError:
                return "a decimal that is not base64"
        if type(stored) is not bytes:
            return stored  # Connect can be told to write plain numbers
        if type(scale) is not int or abs(scale) > _MAX_SCALE or len(stored) > _MAX_DECIMAL_BYTES:
            return "a decimal out of range"
        digits = int.from_bytes(stored, signed=True)
        return float(f"{digits}e{-scale}") if scale else digits


_TICKS = {
    name: Ticks(in_utc(dtype) if name in _IN_UTC else np.dtype(dtype))
    for dtype, names in _TIME_TYPES.items()
    for name in names
}


def meaning(name: object, parameters: object) -> Ticks | Scaled | None:
    """What turns a stored value of the logical type of that name into a cell. None for any other type."""
    if name == "io.debezium.data.VariableScaleDecimal":
        return Scaled(None)
    if name in ("decimal", f"{_CONNECT}Decimal"):
        try:
            return Scaled(int(parameters.get("scale", 0) if isinstance(parameters, Mapping) else 0))
        except (TypeError, ValueError, OverflowError):
            return Scaled(_MAX_SCALE + 1)
    return _TICKS.get(name) if isinstance(name, str) else None
