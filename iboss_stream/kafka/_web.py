"""TLS, and the requests that go to a token server or a schema registry."""

from __future__ import annotations

import base64
import http.client
import json
import ssl
import time
import urllib.request
from typing import Any, NamedTuple

from iboss_stream._errors import OptionError
from iboss_stream._options import Path

MAX_ANSWER_BYTES = 3 * 2**20

_SECONDS = 5


class Answer(NamedTuple):
    status: int
    content: Any
    """What its JSON holds, or None."""
    is_too_large: bool = False
    """Whether it is a JSON object that goes on beyond `MAX_ANSWER_BYTES`."""

    def get(self, name: str) -> Any:
        return self.content.get(name) if isinstance(self.content, dict) else None


def tls_context(
    peer: str, ca: Path | None, cert: Path | None = None, key: Path | None = None, password: str | None = None
) -> ssl.SSLContext:
    if key and not cert:
        raise OptionError(f"a private key for {peer} needs its certificate")
    loading = str(ca)
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            loading = f"{cert} with its key"
            context.load_cert_chain(cert, key, lambda: password or "")
    except OSError as error:
        raise OptionError(f"cannot load {loading} for {peer}: {error.strerror}") from error
    return context


def basic_login(name: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()


class _AnyStatus(urllib.request.HTTPErrorProcessor):
    """Also follows no redirect, which would take the credentials to a host that nobody named."""

    def http_response(self, request: Any, response: Any) -> Any:
        return response

    https_response = http_response


def ask(url: str, body: bytes | None, headers: dict[str, str], context: ssl.SSLContext) -> Answer:
    """An answer of any status. Raises ConnectionError if none comes in time."""
    opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context), _AnyStatus)
    deadline = time.monotonic() + _SECONDS
    text = b""
    try:
        with opener.open(urllib.request.Request(url, body, headers), timeout=_SECONDS) as response:
            while len(text) <= MAX_ANSWER_BYTES and (piece := response.read1(2**18)):
                text += piece
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise ConnectionError(str(getattr(error, "reason", error))) from error
    try:
        return Answer(response.status, json.loads(text))
    except (ValueError, RecursionError):
        return Answer(response.status, None, len(text) > MAX_ANSWER_BYTES and text.startswith(b"{"))
