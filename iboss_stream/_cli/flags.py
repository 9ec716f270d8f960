"""Lets commands share groups of flags, each group a dataclass."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any

from typer import Option


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as flags, and hand the command the dataclass."""
    hints = typing.get_type_hints(command, include_extras=True)
    groups: dict[str, Any] = {
        name: hint
        for name, hint in hints.items()
        if isinstance(hint, type) and dataclasses.is_dataclass(hint)
    }
    flat = []
    for name, parameter in inspect.signature(command).parameters.items():
        members = inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        types = typing.get_type_hints(groups[name], include_extras=True) if name in groups else hints
        flat += [
            member.replace(kind=member.KEYWORD_ONLY, annotation=types[member.name]) for member in members
        ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def flag(panel: str, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    """A flag in one panel of a command's help. `names` are for one that its field's name does not give."""
    return Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False, **more)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Without those whose flags were left out."""
    return {name: value for name, value in options.items() if value is not None}
