"""Streams as versions 1 to 3 saved them."""

from __future__ import annotations

import hashlib
from typing import Any


def version_4_streams(streams: list[dict[str, Any]], data: bytes) -> None:
    """Give each unnamed stream a token, which copies of this file share, and whatever goes on from it.

    A stream with gaps may be that of a group or a window. Those of one model must get the same token.
    """
    whole = hashlib.sha256(data).hexdigest()
    for number, stream in enumerate(streams):
        stream["split"] = "sparse" in stream and stream["sparse"]
        if stream["name"] is None:
            known_by = ascii(stream if stream["split"] else (whole, number)).encode()
            stream["onset"] = {
                "token": {"text": hashlib.sha256(known_by).hexdigest()[:16], "is_needed": True}
            }
