"""Gives parameters that share an entry in a docstring, as in "method, cov", their own types and defaults.

griffe would give all of them those of the first.
"""

import itertools
from typing import Any

import griffe


class OwnSignatures(griffe.Extension):
    def on_object(self, *, obj: Any, **_: Any) -> None:
        if not (obj.docstring and (obj.is_function or obj.is_class)):
            return
        for section in obj.docstring.parsed:
            if section.kind is not griffe.DocstringSectionKind.parameters:
                continue
            for before, entry in itertools.pairwise(section.value):
                if entry.description == before.description and entry.name in obj.parameters:
                    entry.annotation = obj.parameters[entry.name].annotation
                    entry.default = obj.parameters[entry.name].default
