"""The river model as releases 0.1.0 to 0.3.0 pickled it. The state inside has a version of its own."""

from __future__ import annotations

from typing import Any


def upgraded_model(parts: dict[str, Any]) -> dict[str, Any]:
    """A model keeps the method that it was made with. Release 0.1.0 had only one, and no windows."""
    return parts | {"params": {"method": "iboss", "window": None, "half_life": None} | parts["params"]}
