"""TLS, where a secret may go without it, and the requests to a token server or a schema registry."""

from __future__ import annotations

import base64
import http.client
import ipaddress
import json
import ssl
import time
import urllib.request
from collections.abc import Iterable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from iboss_stream._errors import OptionError, option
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


def is_loopback(address: str) -> bool:
    """Of a host, with any scheme and port. Only the text counts, since a name may resolve to anything."""
    try:
        host = urlsplit(address if "://" in address else f"//{address}").hostname
        return address == "::1" or host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def refuse_plaintext(peer: str, addresses: Iterable[str]) -> None:
    """A secret is about to be sent to these addresses, with no TLS unless they say so."""
    for address in addresses:
        if not (address.lower().startswith("https://") or is_loopback(address)):
            raise OptionError(
                f"the credentials for {peer} at {address} would be sent in the clear; use TLS or, on a "
                f"network that you trust, give {option('allow_plaintext', True)}"
            )


def basic_login(name: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()


class _AnyStatus(urllib.request.HTTPErrorProcessor):
    """Also follows no redirect, which would take the credentials to a host that nobody named."""

    def http_response(self, request: Any, response: Any) -> Any:
        return response

    https_response = http_response


def ask(url: str, body: bytes | None, headers: dict[str, str], context: ssl.SSLContext) -> Answer:
    """An answer of any status. Raises ConnectionError if none comes in time."""
    proxies = urllib.request.ProxyHandler({} if is_loopback(url) else None)  # or secrets would leave the host
    opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context), proxies, _AnyStatus)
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
