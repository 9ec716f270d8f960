"""From a registry's Protobuf schema, in text or as a base64 descriptor, to its file's descriptor."""

from __future__ import annotations

import base64
import functools
import importlib
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.message import DecodeError

from iboss_stream.kafka._messages.registry import BadSchemaError, RegistryUnavailableError
from iboss_stream.kafka._messages.schemas import Schema

_ROOT = "schema-of-the-message.proto"
_IMPORT = re.compile(r"""\bimport\s*(?:(?:public|weak|option)\s*)?["']([^"'\n]+)["']""")
_GOOGLE = re.compile(r"(google/(?:protobuf|type)/[a-z_]+)\.proto")
_META = "confluent/meta.proto"
_META_OPTION = re.compile(r"\(\s*\.?(confluent\.\w+_meta)\s*\)")
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_ENTRY_MARK = 2**29 - 2
"""A field number that is reserved in place of that option, which the compiler refuses, to find it again."""
# A registry lists no reference for these, nor for Google's: every client is expected to know them.
_CONFLUENT = {
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "confluent/types/decimal.proto": 'syntax = "proto3"; import public "confluent/type/decimal.proto";',
    "confluent/type/variant.proto": """
        syntax = "proto3";
        package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }
    """,
    _META: """
        syntax = "proto3";
        package confluent;
        import "google/protobuf/descriptor.proto";
        message Meta {
            string doc = 1; map<string, string> params = 2; repeated string tags = 3; repeated Rule rules = 4;
        }
        message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }
    """,
}


class ProtoFile(NamedTuple):
    descriptor: Any
    """A `FileDescriptor`, in a pool of its own."""
    implied: set[str]
    """The full names of the messages that the compiler made up, one for each `map<K, V>`."""


def load(schema: Schema) -> ProtoFile:
    implied: set[str] = set()
    files: dict[str, bytes] = {}
    begun = set()

    def add(name: str, text: str = "") -> None:
        if name in begun:
            return
        begun.add(name)
        text = text or schema.references.get(name) or _CONFLUENT.get(name, "")
        file = _installed(name) or _from_base64(text)
        if file is None and not text:
            return  # perhaps an import in a comment; otherwise whoever needs it will say so
        if file is None:
            text = _for_compiler(text)
        for needed in _IMPORT.findall(text) if file is None else file.dependency:
            add(needed)
        if file is None:
            file = descriptor_pb2.FileDescriptorProto.FromString(_compile(text, tuple(files.values())))
            _restore_maps(file.message_type, file.package, implied)
        elif b"connect.name" in file.SerializeToString():
            add(_META)  # the option is of no use without its definition
        file.name = name
        files[name] = file.SerializeToString()

    add(_ROOT, schema.text)
    pool = descriptor_pool.DescriptorPool()
    try:
        for serialized in files.values():
            pool.AddSerializedFile(serialized)
        return ProtoFile(pool.FindFileByName(_ROOT), implied)
    except (TypeError, KeyError) as error:
        raise BadSchemaError(f"it is no valid Protobuf schema ({error!s:.200})") from None


def _for_compiler(text: str) -> str:
    """Confluent's parser knows its own options without an import, and prints the entries of maps."""
    text = _MAP_ENTRY.sub(f"reserved {_ENTRY_MARK};", text)
    # Without the leading dot, a package such as io.confluent.orders would hide the option.
    text, uses_meta = _META_OPTION.subn(r"(.\1)", text)
    imports = _IMPORT.findall(re.sub(r"(?m)^[ \t]*//.*", "", text))
    lacks_meta = uses_meta and not any(name.endswith(_META) for name in imports)
    return f'{text}\nimport "{_META}";' if lacks_meta else text


def _restore_maps(messages: Any, scope: str, implied: set[str]) -> None:
    for message in messages:
        name = f"{scope}.{message.name}".lstrip(".")
        if message.options.map_entry:
            implied.add(name)
        elif any(reserved.start == _ENTRY_MARK for reserved in message.reserved_range):
            message.options.map_entry = [field.name for field in message.field] == ["key", "value"]
        _restore_maps(message.nested_type, name, implied)


def _installed(name: str) -> Any:
    if not (known := _GOOGLE.fullmatch(name)):
        return None
    try:
        module = importlib.import_module(known[1].replace("/", ".") + "_pb2")
    except ImportError:
        return None
    return descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)


def _from_base64(text: str) -> Any:
    if not text:
        return None
    try:
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text.strip(), validate=True))
    except (ValueError, DecodeError):
        return None


@functools.lru_cache(maxsize=16)
def _compile(text: str, imports: tuple[bytes, ...]) -> bytes:
    """One file's descriptor. Its imports come compiled, so no name from a registry is ever used as a path.

    The compiler runs in a process of its own, as it reports errors only on its standard error.
    """
    known = descriptor_pb2.FileDescriptorSet(file=map(descriptor_pb2.FileDescriptorProto.FromString, imports))
    try:
        with tempfile.TemporaryDirectory(prefix="iboss-") as folder:
            Path(folder, "source").mkdir()
            Path(folder, "source", _ROOT).write_text(text, "utf-8", "replace")
            Path(folder, "in").write_bytes(known.SerializeToString())
            flags = ["-Isource", "--descriptor_set_in=in", "--descriptor_set_out=out", _ROOT]
            done = subprocess.run(
                [sys.executable, "-P", "-m", "grpc_tools.protoc", *flags],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=60,
                start_new_session=True,  # Ctrl-C is for the daemon, which then finishes its turn
            )
            if done.returncode == 0:
                compiled = descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes())
                return compiled.file[0].SerializeToString()
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RegistryUnavailableError(f"a Protobuf schema cannot be compiled for now: {error}") from error
    said = done.stderr.decode(errors="replace")
    errors = re.findall(rf"{re.escape(_ROOT)}:(?!.*warning:)(.*)", said)
    if done.returncode == 1 and errors:
        raise BadSchemaError(f"it is no valid Protobuf schema ({errors[0].strip():.200})")
    if -done.returncode in (signal.SIGABRT, signal.SIGSEGV):
        raise BadSchemaError("it crashes the Protobuf compiler")
    raise RegistryUnavailableError(
        f"the Protobuf compiler failed with status {done.returncode}: {said.strip()[-200:]}"
    )
