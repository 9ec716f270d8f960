"""A client of a schema registry that speaks Confluent's REST API."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, Protocol
from urllib.parse import quote, unquote, urlsplit

from iboss_stream._errors import IBOSSError, OptionError
from iboss_stream._options import Path
from iboss_stream.kafka._web import Answer, ask, basic_login, refuse_plaintext, tls_context

MAX_SCHEMA_BYTES = 2**20
"""A schema travels escaped, inside a JSON string, so an answer may be three times as large."""

_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"


class RegistryError(IBOSSError):
    """The schema registry refuses the credentials, or a schema that it is sent."""

    status: int | None = None
    """Of HTTP, if the registry refused the request rather than failed at it."""


class RegistryUnavailableError(RegistryError):
    """A schema cannot be had for now. That says nothing against the messages that name it."""


class BadSchemaError(ValueError):
    """The registry has answered, and the schema cannot be used."""


class UnknownSchemaError(BadSchemaError):
    """The registry has answered that it has no such schema."""


class TokenSource(Protocol):
    def token(self) -> str: ...


class SchemaRegistry:
    """Where a schema registry is, and how to log in to it.

    Any registry with Confluent's REST API will do. Nothing is sent until a message names a schema.

    Parameters
    ----------
    url
        Such as `https://registry:8081`, with any path prefix. Several replicas may be given as a list or
        with commas between them, and are tried in turn.
    username, password
        For basic authentication. They may also stand in the URL, as in `https://USER:PASSWORD@HOST`.
    token
        For bearer authentication: the token itself, or a `TokenFile` or `ClientCredentials`, which renew it.
    ca
        A PEM file of the authorities to trust, in place of the system's.
    cert, key
        PEM files of a client certificate, and of its private key if that is not in the same file.
    allow_plaintext
        Send a password or a token to an `http://` address that is not on loopback.

    Raises
    ------
    OptionError
        If the URL is not one or would expose a secret, the ways to log in conflict, or a file cannot be
        loaded.

    Examples
    --------
    >>> SchemaRegistry("https://registry:8081", username="iboss", password="s3cret")
    SchemaRegistry('https://registry:8081')
    """

    def __init__(
        self,
        url: str | Sequence[str],
        *,
        username: str | None = None,
        password: str | None = None,
        token: str | TokenSource | None = None,
        ca: Path | None = None,
        cert: Path | None = None,
        key: Path | None = None,
        allow_plaintext: bool = False,
    ) -> None:
        replicas = [_split_url(each) for each in (url.split(",") if isinstance(url, str) else url)]
        if not replicas:
            raise OptionError("the schema registry needs a URL")
        self._urls = [address for address, _, _ in replicas]
        username = username or replicas[0][1]
        password = password or replicas[0][2]
        if bool(username) != bool(password):
            raise OptionError("the schema registry needs both a user name and a password, or neither")
        if username and token:
            raise OptionError("give the schema registry only one of a password and a token")
        if (username or token) and not allow_plaintext:
            refuse_plaintext("the schema registry", self._urls)
        self._login = basic_login(username, password) if username else None
        if token and isinstance(token, str):
            self._login = _bearer(token)
        self._tokens = None if isinstance(token, str) else token
        if (ca or cert) and not all(each.startswith("https:") for each in self._urls):
            raise OptionError("certificates are given for the schema registry, so its URL must be https://")
        self._context = tls_context("the schema registry", ca, cert, key)
        self._let_in = False

    def __repr__(self) -> str:
        return f"SchemaRegistry({','.join(sorted(self._urls))!r})"

    def fetch(self, *path: str | int, query: str = "") -> dict[str, Any]:
        """Get a schema.

        Parameters
        ----------
        *path
            The parts of its address, such as `"schemas", "ids", 7`.
        query
            A query string, with its question mark.

        Returns
        -------
        dict
            The registry's answer, with `schema` and perhaps `schemaType` and `references`.

        Raises
        ------
        ValueError
            If the registry has no such schema, or the schema is too large.
        RegistryError
            If the registry does not answer, or refuses the credentials.
        """
        address = _address(path) + query
        answer = self._ask(address)
        # A proxy or a wrong prefix says 404 too. Only the word of a registry can condemn a message.
        if answer.status == 404 and answer.get("error_code") not in range(40401, 40500):
            types = self._ask("/schemas/types")
            if types.status != 200 or not isinstance(types.content, list):
                raise self._error("does not answer as a registry does; does the URL lack a path prefix?")
            answer = self._ask(address)
        if answer.status == 404:
            raise UnknownSchemaError(f"the schema registry at {self._urls[0]} does not have it")
        if answer.status == 200 and answer.is_too_large:
            raise BadSchemaError(f"it is larger than the limit of {MAX_SCHEMA_BYTES:,} bytes")
        if answer.status != 200 or not isinstance(answer.get("schema"), str):
            raise self._error(f"answers {address} with HTTP {answer.status} and no schema", answer.status)
        self._let_in = True
        return answer.content

    def register(self, subject: str, schema: str) -> int:
        """Add an Avro schema to a subject, unless it is there already.

        Parameters
        ----------
        subject
            Usually `TOPIC-value`.
        schema
            As JSON text.

        Returns
        -------
        int
            The schema's id.

        Raises
        ------
        RegistryError
            If the registry does not answer, or refuses the schema.
        """
        body = json.dumps({"schema": schema}).encode()
        answer = self._ask(_address(("subjects", subject, "versions")), body)
        if answer.status != 200 or type(answer.get("id")) is not int:
            reason = f"HTTP {answer.status}: {answer.get('message') or 'no reason given'!s:.300}"
            raise self._error(f"refuses the schema for {subject!r} with {reason}", kind=RegistryError)
        return answer.get("id")

    def _ask(self, address: str, body: bytes | None = None) -> Answer:
        """From the first replica that works. That one is asked first next time."""
        headers = {"Accept": f"{_MEDIA_TYPE}, application/json", "User-Agent": "iboss-stream"}
        if body is not None:
            headers["Content-Type"] = _MEDIA_TYPE
        if login := self._authorization():
            headers["Authorization"] = login
        for _ in range(len(self._urls)):
            try:
                answer = ask(self._urls[0] + address, body, headers, self._context)
            except ConnectionError as error:
                failure = self._error(f"cannot be reached: {error}")
            else:
                if answer.status in (401, 403):
                    why = "refuses the credentials" if login else "needs credentials"
                    # Credentials that have worked may be in the middle of being renewed.
                    kind = RegistryUnavailableError if self._let_in else RegistryError
                    raise self._error(f"{why} (HTTP {answer.status})", answer.status, kind)
                if answer.status < 500 and answer.status not in (408, 429):
                    return answer
                failure = self._error(f"answers with HTTP {answer.status}")
            self._urls = [*self._urls[1:], self._urls[0]]
        raise failure

    def _authorization(self) -> str | None:
        try:
            return self._login if self._tokens is None else _bearer(self._tokens.token())
        except IBOSSError as error:
            raise self._error(f"cannot be asked without a token: {error}") from error

    def _error(
        self, why: str, status: int | None = None, kind: type[RegistryError] = RegistryUnavailableError
    ) -> RegistryError:
        error = kind(f"the schema registry at {self._urls[0]} {why}")
        error.status = status
        return error


def _split_url(url: str) -> tuple[str, str, str]:
    """The URL without credentials, and those. No error quotes it, since it may hold a password."""
    try:
        parts = urlsplit(url.strip())
        good = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        good = False
    if not good or parts.query or parts.fragment or "@" in parts.path:
        raise OptionError(
            "the schema registry's URL must be http://HOST:PORT or https://HOST:PORT, perhaps with a path; "
            "a password in it must be percent-encoded"
        )
    address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    return address, unquote(parts.username or ""), unquote(parts.password or "")


def _bearer(token: str) -> str:
    """http.client would quote a token that it cannot send, so that is refused here."""
    token = token.strip()
    if not (token and token.isascii() and token.isprintable()):
        raise OptionError("the schema registry's token must be one line of ASCII")
    return f"Bearer {token}"


def _address(path: Sequence[str | int]) -> str:
    return "".join("/" + quote(str(part), safe="") for part in path)
