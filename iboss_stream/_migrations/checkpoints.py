"""The daemon's checkpoints and marks of formats 1 to 3.

Format 3 differs from 4 only in the version of its model, which is upgraded when that is opened. Format 2
has no `csv_fields` and no `debezium`, which are optional. Format 1 also has no marks and no `last`, and its
model is not compressed.
"""

from __future__ import annotations

from typing import Any

import zstandard


def upgraded(version: int, header: dict[str, Any], model: bytes) -> tuple[dict[str, Any], bytes]:
    """A frame's header and model, as the current format has them."""
    if version == 1:
        return header | {"last": None}, zstandard.compress(model)
    return header, model
