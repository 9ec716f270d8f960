"""Sources of tokens for SASL OAUTHBEARER."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote_plus, urlencode

from kafka.net.sasl.oauth import AbstractTokenProvider

from iboss_stream._errors import ClusterError, OptionError
from iboss_stream.kafka._log import Throttle
from iboss_stream.kafka._web import ask, basic_login, refuse_plaintext, tls_context

_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # the characters that a bearer token may have


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, extensions: Mapping[str, str] | None) -> None:
        self._extensions = dict(extensions or {})

    def extensions(self) -> dict[str, str]:
        """The SASL extensions that go with each token.

        Returns
        -------
        dict
            Their names and values.
        """
        return self._extensions


class TokenFile(_TokenProvider):
    """An OAuth token in a file that something else keeps fresh. It is read again for each login.

    Parameters
    ----------
    path
        The file, which holds the token and nothing else.
    extensions
        SASL extensions, which some services need to find the cluster or the identity pool.

    Examples
    --------
    >>> tokens = TokenFile("token.jwt")
    >>> client = {"security_protocol": "SASL_SSL", "sasl_oauth_token_provider": tokens}
    """

    def __init__(self, path: str | os.PathLike[str], *, extensions: Mapping[str, str] | None = None) -> None:
        super().__init__(extensions)
        self._path = Path(path)

    def token(self) -> str:
        """Read the file.

        Returns
        -------
        str
            The token.

        Raises
        ------
        ClusterError
            If the file cannot be read, or holds something else.
        """
        try:
            text = self._path.read_text(errors="replace").strip()
        except OSError as error:
            raise ClusterError(f"cannot read the token file {self._path}: {error.strerror}") from error
        if not _TOKEN.fullmatch(text):
            raise ClusterError(f"the token file {self._path} must hold one bearer token, and nothing else")
        return text


class ClientCredentials(_TokenProvider):
    """OAuth tokens from a token server, by the client credentials grant.

    All connections share a token until half of its life is over. If the server is down by then, the
    token is used for as long as it lasts.

    Parameters
    ----------
    url
        The token endpoint.
    client_id, client_secret
        The credentials, which are sent by HTTP basic authentication.
    scope
        The scopes to ask for, separated by spaces.
    ca
        A PEM file of the authorities to trust for the token server, in place of the system's.
    extensions
        SASL extensions, which some services need to find the cluster or the identity pool.
    allow_plaintext
        Send the secret to an `http://` address that is not on loopback.

    Raises
    ------
    OptionError
        If `url` is not an HTTP address or would expose the secret, or `ca` cannot be loaded or used.

    Examples
    --------
    >>> tokens = ClientCredentials("https://login.example.com/token", "iboss", "secret", scope="kafka")
    >>> client = {"security_protocol": "SASL_SSL", "sasl_oauth_token_provider": tokens}
    """

    def __init__(
        self,
        url: str,
        client_id: str,
        client_secret: str,
        *,
        scope: str | None = None,
        ca: str | os.PathLike[str] | None = None,
        extensions: Mapping[str, str] | None = None,
        allow_plaintext: bool = False,
    ) -> None:
        super().__init__(extensions)
        if not re.fullmatch(r"https?://[^/@\s]+(/\S*)?", url):
            raise OptionError("the token server's URL must begin with https:// or http://, and hold no login")
        if ca is not None and not url.startswith("https:"):
            raise OptionError("an authority is given for the token server, so its URL must be https://")
        if not allow_plaintext:
            refuse_plaintext("the token server", [url])
        self._context = tls_context("the token server", ca)
        self._url = url
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._login = basic_login(quote_plus(client_id), quote_plus(client_secret))
        self._lock = threading.Lock()
        self._throttle = Throttle()
        self._token = ""
        self._renew_at = 0.0
        self._expires_at = 0.0

    def token(self) -> str:
        """Ask the server, unless the last token is still fresh.

        Returns
        -------
        str
            The token.

        Raises
        ------
        ClusterError
            If the server gives none, and the last one has expired.
        """
        with self._lock:
            now = time.time()  # tokens age while the machine sleeps, which a monotonic clock does not
            if now >= self._renew_at:
                try:
                    self._token, seconds = self._fetch()
                    self._renew_at = now + seconds / 2
                    self._expires_at = now + seconds
                except ClusterError as error:
                    if now >= self._expires_at:
                        raise
                    self._renew_at = min(now + 5, self._expires_at)
                    self._throttle.warn("%s; using the last token while it lasts", error)
            return self._token

    def _fetch(self) -> tuple[str, float]:
        where = f"the token server {self._url}"
        headers = {"Accept": "application/json", "Authorization": self._login}
        try:
            answer = ask(self._url, urlencode(self._form).encode(), headers, self._context)
        except ConnectionError as error:
            hint = "; if its authority is a private one, give that with --oauth-ca, or ca= in Python"
            is_untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
            raise ClusterError(f"cannot reach {where}: {error}{hint if is_untrusted else ''}") from error
        if answer.status >= 300:
            code = re.fullmatch(r"\w{1,60}", str(answer.get("error") or ""))
            hint = (
                "; check the client id, the secret and the scope" if answer.status in (400, 401, 403) else ""
            )
            raise ClusterError(f"{where} answers {answer.status}{f' ({code[0]})' if code else ''}{hint}")
        with contextlib.suppress(ValueError, TypeError):
            if _TOKEN.fullmatch(token := answer.get("access_token")):
                return token, float(answer.get("expires_in") or 60)
        raise ClusterError(f"the answer of {where} has no access_token; check the URL")
