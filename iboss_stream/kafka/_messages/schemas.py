"""Which schema a message names, and a bounded cache of the readers for those schemas."""

from __future__ import annotations

import functools
import json
import re
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from urllib.parse import urlencode

from iboss_stream.kafka._messages.registry import (
    MAX_SCHEMA_BYTES,
    BadSchemaError,
    RegistryError,
    SchemaRegistry,
    UnknownSchemaError,
)
from iboss_stream.kafka._messages.rows import Reader

ID_HEADER = "__value_schema_id"
FRAME_BYTES = 5
"""A zero byte and a big-endian id come before the payload, unless the header names the schema."""
MAX_DEPTH = 100
MAX_REFERENCES = 100
MAX_CACHED = 200
_MAX_VERSIONS = 20
_CONTEXT = re.compile(r":\.[^:]*:")
"""How a subject starts that names its context, as :.staging:orders-value does."""
_UNKNOWN_SECONDS = 10.0
_LAG_SECONDS = 0.5

SchemaId = int | uuid.UUID


class Schema(NamedTuple):
    id: SchemaId
    type: str
    """'avro', 'protobuf' or 'json'."""
    text: str
    references: dict[str, str]
    """The text of each schema that it needs, by name. Each comes after those that it needs in turn."""
    versions: Callable[[], Iterator[str]]
    """Fetches the text of each version of its subject, the latest first."""


def split_frame(frame: bytes) -> tuple[SchemaId, bytes] | None:
    """The id at the start of a value or a header, and what follows it. None if it has no such start."""
    if len(frame) >= FRAME_BYTES and frame[0] == 0:
        return int.from_bytes(frame[1:FRAME_BYTES]), frame[FRAME_BYTES:]
    if len(frame) >= 17 and frame[0] == 1:
        return uuid.UUID(bytes=frame[1:17]), frame[17:]
    return None


def load_json(text: str) -> Any:
    """A schema that is written in JSON, if it is shallow enough to be walked by recursion."""
    too_deep = BadSchemaError(f"it is nested more than {MAX_DEPTH} deep")
    try:
        schema = json.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise BadSchemaError(f"it is not JSON ({error})") from None
    level = [schema]
    for _ in range(MAX_DEPTH):
        nested = (
            each.values() if type(each) is dict else each for each in level if type(each) in (dict, list)
        )
        if not (level := [inner for each in nested for inner in each]):
            return schema
    raise too_deep


class Schemas:
    """Keeps the readers that were used last. A schema never changes, so they do not expire."""

    def __init__(
        self, registry: SchemaRegistry, make: Callable[[Schema], Reader], topic: str | None = None
    ) -> None:
        self._registry = registry
        self._make = make
        self._subject = topic and f"{topic}-value"
        # An unknown id raises, and so stays out of this cache: a run of garbage pushes no real schema out.
        self._known = functools.lru_cache(MAX_CACHED)(self._reader_or_reason)
        self._unknown: dict[SchemaId, str] = {}
        self._unknown_since = -_UNKNOWN_SECONDS

    def find(self, schema_id: SchemaId) -> Reader | str:
        """The reader, or why there can be none. Raises `RegistryError` while that cannot be told."""
        if time.monotonic() > self._unknown_since + _UNKNOWN_SECONDS:
            self._unknown.clear()
        try:
            return self._unknown.get(schema_id) or self._known(schema_id)
        except UnknownSchemaError as error:
            if not self._unknown:
                self._unknown_since = time.monotonic()
            if len(self._unknown) < MAX_CACHED:
                self._unknown[schema_id] = str(error)
            return str(error)

    def _reader_or_reason(self, schema_id: SchemaId) -> Reader | str:
        try:
            return self._reader(self._fetch_patiently(schema_id))
        except UnknownSchemaError:
            raise
        except BadSchemaError as error:
            return str(error)

    def _reader(self, schema: Schema) -> Reader:
        """Confluent's registry takes Protobuf that the compiler does not, but can hand it out compiled.

        That form is not asked for at first, as the schema's type is not known until the answer comes.
        """
        try:
            return self._make(schema)
        except BadSchemaError as refusal:
            if schema.type != "protobuf":
                raise
            try:
                compiled = self._fetch(schema.id, format="serialized")
            except RegistryError:
                self._fetch(schema.id)  # if this fails too, the registry is down, and no message is to blame
                raise refusal from None
            except BadSchemaError:
                raise refusal from None
            if compiled.text == schema.text:
                raise
        return self._make(compiled)

    def _fetch_patiently(self, schema_id: SchemaId) -> Schema:
        """A replica may not have heard of a new schema yet. Only the first of a run of misses waits."""
        try:
            return self._fetch(schema_id)
        except UnknownSchemaError:
            if self._unknown:
                raise
        time.sleep(_LAG_SECONDS)
        return self._fetch(schema_id)

    def _fetch(self, schema_id: SchemaId, **query: str) -> Schema:
        if isinstance(schema_id, int) and schema_id >= 2**31:
            raise UnknownSchemaError("no registry gives out such an id")
        path = "schemas", "ids" if isinstance(schema_id, int) else "guids", str(schema_id)
        root = None
        if self._subject and isinstance(schema_id, int):
            # Each context of a registry numbers its schemas anew, and the subject tells which is meant.
            root = self._if_offered(*path, subject=self._subject, **query)
        root = root or self._registry.fetch(*path, query=_query(query))
        references: dict[str, str] = {}
        begun: set[str] = set()
        size = 0

        def gather(answer: dict[str, Any], parent: str) -> str:
            nonlocal size
            size += len(answer["schema"])
            if size > MAX_SCHEMA_BYTES:
                raise BadSchemaError(f"it is larger than the limit of {MAX_SCHEMA_BYTES:,} bytes")
            for name, subject, version in _references(answer):
                if name in begun:
                    continue
                begun.add(name)
                if len(begun) > MAX_REFERENCES:
                    raise BadSchemaError(f"it has more than {MAX_REFERENCES} references")
                if (context := _CONTEXT.match(parent)) and not _CONTEXT.match(subject):
                    subject = context[0] + subject  # a reference stays in its parent's context
                try:
                    found = self._registry.fetch(
                        "subjects", subject, "versions", version, query=_query({"deleted": "true", **query})
                    )
                except UnknownSchemaError as error:
                    raise UnknownSchemaError(
                        f"it needs {subject!r}, version {version}, and {error}"
                    ) from None
                references[name] = gather(found, subject)
            return answer["schema"]

        own_subject = str(root.get("subject") or self._subject or "")
        kind = str(root.get("schemaType") or "avro").lower()
        text = gather(root, own_subject)
        return Schema(schema_id, kind, text, references, functools.partial(self._versions, own_subject))

    def _versions(self, subject: str) -> Iterator[str]:
        latest = self._if_offered("subjects", subject, "versions", "latest") if subject.strip(".") else None
        if latest is None:
            return
        yield latest["schema"]
        last = latest["version"] if type(latest.get("version")) is int else 0
        for version in range(last - 1, max(last - _MAX_VERSIONS, 0), -1):
            if found := self._if_offered("subjects", subject, "versions", version):
                yield found["schema"]

    def _if_offered(self, *path: str | int, **query: str) -> dict[str, Any] | None:
        """None if the registry has no such thing, or keeps it from us. Not every topic has a subject."""
        try:
            return self._registry.fetch(*path, query=_query(query))
        except UnknownSchemaError:
            return None
        except RegistryError as error:
            if error.status in (400, 403, 405, 422):
                return None
            raise


def _query(parameters: dict[str, str]) -> str:
    return f"?{urlencode(parameters)}" if parameters else ""


def _references(answer: dict[str, Any]) -> list[tuple[str, str, int]]:
    try:
        found = [
            (str(r["name"]), str(r["subject"]), int(r["version"])) for r in answer.get("references") or ()
        ]
    except (KeyError, TypeError, ValueError, OverflowError):
        raise BadSchemaError("its references lack a name, a subject or a version") from None
    if any(subject in ("", ".", "..") for _, subject, _ in found):
        raise BadSchemaError("one of its references has a subject that no URL can name")
    return found
