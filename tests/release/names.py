"""The names, keywords and flags that the docs show: the API reference, and each command's help."""

import importlib
import inspect
import typing

import typer

from tests.command import app

MODULES = ["", ".dask", ".kafka", ".report", ".river", ".sklearn", ".study"]
NOT_MADE_BY_USERS = ("Diagnostics", "Estimate", "Skip", "Snapshot", "Subdata", "Window")


def parameters(function):
    """The names of those that may be given by place, in order, and of the other keywords."""
    by_place, keywords = [], []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY:
            keywords.append(p.name)
        elif p.kind is p.VAR_KEYWORD and str(p.annotation).startswith("Unpack"):
            (typed_dict,) = typing.get_args(eval(p.annotation, inspect.unwrap(function).__globals__))
            keywords += typed_dict.__annotations__
        elif p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "self":
            by_place.append(p.name)
    return [by_place, keywords]


def members(kind):
    """Without those inherited from other packages."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("iboss_stream")]
    found = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in found if not name.startswith("_"))


def names():
    """Each public name, with its `parameters` if users call it."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"iboss_stream{suffix}")
        for name in module.__all__:
            item, path = getattr(module, name), f"iboss_stream{suffix}:{name}"
            is_error = inspect.isclass(item) and issubclass(item, Exception)
            found[path] = None if is_error or name in NOT_MADE_BY_USERS else parameters(item)
            for member in members(item) if inspect.isclass(item) else ():
                value = getattr(item, member, None)
                if not member.startswith("set_"):  # scikit-learn writes these into each estimator
                    found[f"{path}.{member}"] = parameters(value) if callable(value) else None
    return found


def choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for part in typing.get_args(hint) for choice in choices(part)]


def flags():
    """Each command's flags, with their choices."""
    hints = {each.callback.__name__: typing.get_type_hints(each.callback) for each in app.registered_commands}
    return {
        f"{name} {flag}": choices(hints[name][p.name])
        for name, command in typer.main.get_command(app).commands.items()
        for p in command.params
        for flag in [*p.opts, *p.secondary_opts]
        if flag.startswith("-") and not p.hidden
    }
