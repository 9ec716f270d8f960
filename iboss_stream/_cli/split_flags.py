"""The flags that ask for groups and windows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from iboss_stream._cli.flags import flag, given
from iboss_stream._cli.options import split_names
from iboss_stream._options import TimeUnit

_split = partial(flag, "Groups and windows")


@dataclass(frozen=True)
class SplitFlags:
    by: Annotated[str | None, _split("One model for each key in these columns.", "A,B")] = None
    window: Annotated[
        str | None, _split("One model for each window: 1h, 1d, 1w, 1mo, or a number of rows.", "SIZE")
    ] = None
    step: Annotated[str | None, _split("How far apart windows begin. Default: their size.", "SIZE")] = None
    half_life: Annotated[
        str | None, _split("Forget gradually: weights halve every 7d, or every so many rows.", "SIZE")
    ] = None
    time: Annotated[str | None, _split("The column of event times.", "COLUMN")] = None
    grace: Annotated[str | None, _split("Close a window this long after its end, such as 2m.", "TIME")] = None
    timezone: Annotated[str | None, _split("Of days, months and plain dates. Default: UTC.", "ZONE")] = None
    time_unit: Annotated[TimeUnit | None, _split("Of times that are numbers: s, ms, us or ns.", "UNIT")] = (
        None
    )
    offset: Annotated[str | None, _split("Shift where windows begin, such as 30m or 6h.", "TIME")] = None
    time_format: Annotated[str | None, _split("For times in doubt, as '%d/%m/%Y %H:%M'.", "FORMAT")] = None
    assume_timezone: Annotated[str | None, _split("Of times that name no zone.", "ZONE")] = None
    keep: Annotated[
        int | None, _split("Keep closed windows N more steps. Default: all; 10 if endless.", "N")
    ] = None
    max_groups: Annotated[int | None, _split("The most keys in a step. Default: no limit.", "N")] = None
    max_panes: Annotated[int | None, _split("The most open steps. Default: no limit.", "N")] = None
    max_memory: Annotated[int | None, _split("For all groups and windows. Default: 4 GiB.", "BYTES")] = None

    def split_options(self) -> dict[str, Any]:
        """The keywords of groups, windows and a half-life, for the flags that were given."""
        by = split_names(self.by)
        return given(
            {
                **vars(self),
                "by": by[0] if by and len(by) == 1 else by,
                "window": _size(self.window),
                "half_life": _size(self.half_life),
                "step": _size(self.step),
            }
        )


def _size(text: str | None) -> str | int | None:
    return int(text) if text is not None and text.replace("_", "").isdecimal() and text[0] != "_" else text
