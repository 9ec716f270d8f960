"""Reading messages as a model would, and a stand-in registry that can be made to misbehave."""

import json
import ssl
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pyarrow as pa
from google.protobuf import descriptor_pb2, descriptor_pool
from google.type import date_pb2

from iboss_stream._batches.batch import Columns
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._messages.table import Message, Messages


def decoder(features=("a",), labels=(), weight=None, time=None, **options):
    return Decoder(Columns(tuple(features), "y", tuple(labels), weight, time), MessageOptions.of(**options))


def messages(values, headers=None):
    """At the offsets 0, 1, 2... `headers` has the pairs of each value. A value may be a whole `Message`."""
    named = [[(name.encode(), content) for name, content in pairs] for pairs in headers or [()] * len(values)]
    return Messages.of(
        [
            value if isinstance(value, Message) else Message(at, value, headers=named[at])
            for at, value in enumerate(values)
        ]
    )


def read(values, reader=None, headers=None):
    """{(offset, item): the features, target, weight, time and labels, or why a model would skip the row}."""
    found = {}
    for batch, offset, item in (reader or decoder()).decode(messages(values, headers)):
        reasons = {row: fault.reason for fault in reversed(batch.faults) for row in fault.rows.tolist()}
        further = [each for each in (batch.y, batch.weight, batch.time) if each is not None]
        table = np.column_stack([batch.matrix(), *further])
        labels = [each.tolist() for each in batch.labels.values()]
        for row, numbers in enumerate(table):
            odd = "missing" if np.isnan(numbers).any() else "infinite" if np.isinf(numbers).any() else None
            place = int(offset[row]), 0 if item is None else int(item[row])
            found[place] = reasons.get(row) or odd or (*numbers.tolist(), *(each[row] for each in labels))
    assert list(found) == sorted(found)
    return found


def rows(values, reader=None, headers=None):
    return list(read(values, reader, headers).values())


def hint(value, reader=None, headers=()):
    return (reader or decoder()).hint(Message(0, value, headers=headers))


def each_alone(values, reader=None):
    return {
        (at, item): row for at, one in enumerate(values) for (_, item), row in read([one], reader).items()
    }


def arrow(columns, new=pa.ipc.new_stream):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with new(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def framed(schema_id, payload):
    return b"\0" + schema_id.to_bytes(4) + payload


def record(name="Row", **fields):
    """An Avro schema."""
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


def compile_protobuf(folder, files):
    """The descriptors of the last file, and before it of all that it imports."""
    for name, text in files.items():
        (folder / name).write_text(text)
    common = Path(date_pb2.__file__).parents[2]
    flags = ["-I.", f"-I{common}", "--include_imports", "--descriptor_set_out=out", name]
    subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags], cwd=folder, check=True)
    return descriptor_pb2.FileDescriptorSet.FromString((folder / "out").read_bytes()).file


def pool_of(descriptors):
    pool = descriptor_pool.DescriptorPool()
    for file in descriptors:
        pool.Add(file)
    return pool


class StubRegistry(ThreadingHTTPServer):
    """Answers from `answers`, and else from the real registry at `behind`. Use as a context manager."""

    daemon_threads = True

    def __init__(self, behind=None, certificate=None, key=None, mutual=False):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.behind, self.answers, self.asked = behind, {"/schemas/types": ["AVRO"]}, []
        self.login = None
        """The Authorization header that it demands."""
        self.trouble = None
        """A status and a body to answer everything with, or 'hang up'."""
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, key)
            if mutual:
                context.verify_mode = ssl.CERT_REQUIRED
                context.load_verify_locations(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if certificate else ''}://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that gives up is part of several tests."""

    def add(self, schema, kind=None, references=None):
        """Returns the id. `references` maps each name to the id of an earlier schema."""
        number = sum(path.startswith("/schemas/ids/") and "?" not in path for path in self.answers) + 1
        answer = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        answer |= {"schemaType": kind} if kind else {}
        if references:
            answer["references"] = [
                {"name": n, "subject": f"s/{i}", "version": 1} for n, i in references.items()
            ]
        self.answers[f"/schemas/ids/{number}"] = self.answers[f"/subjects/s%2F{number}/versions/1"] = answer
        return number

    def answer(self, path, login):
        self.asked.append(path)
        if self.trouble:
            return self.trouble
        if self.login not in (None, login):
            return 401, {"error_code": 401, "message": f"{login} is not known"}
        if (found := self.answers.get(path) or self.answers.get(path.partition("?")[0])) is not None:
            return found if isinstance(found, tuple) else (200, found)
        if self.behind is None:
            known = path.startswith(("/schemas/ids/", "/subjects/"))
            return 404, {"error_code": 40403 if known else 404, "message": "not found"}
        try:
            response = urllib.request.urlopen(self.behind + path)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, json.load(response)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        found = self.server.answer(self.path, self.headers["Authorization"])
        if found == "hang up":
            return
        status, content = found
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Location", f"{self.server.url}/elsewhere")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
