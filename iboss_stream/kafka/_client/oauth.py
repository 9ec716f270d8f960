"""Sources of tokens for SASL OAUTHBEARER."""

from __future__ import annotations

import base64
import http.client
import json
import os
import re
import ssl
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping
from pathlib import Path

from kafka.net.sasl.oauth import AbstractTokenProvider

from iboss_stream._errors import ClusterError, OptionError
from iboss_stream.kafka._log import Throttle

_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # the characters that a bearer token may have
_MOST_BYTES = 2**20  # of a token server's answer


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
        The token endpoint. The secret is sent there, so it should begin with `https://`.
    client_id, client_secret
        The credentials, which are sent by HTTP basic authentication.
    scope
        The scopes to ask for, separated by spaces.
    ca
        A PEM file of the authorities to trust for the token server, in place of the system's.
    extensions
        SASL extensions, which some services need to find the cluster or the identity pool.

    Raises
    ------
    OptionError
        If `url` is not an HTTP address, or `ca` cannot be loaded or used.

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
    ) -> None:
        super().__init__(extensions)
        if not re.fullmatch(r"https?://[^/@\s]+(/\S*)?", url):
            raise OptionError("the token server's URL must begin with https:// or http://, and hold no login")
        if ca is not None and not url.startswith("https:"):
            raise OptionError("an authority is given for the token server, so its URL must be https://")
        try:
            self._context = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise OptionError(f"cannot load {ca} for the token server: {error.strerror}") from error
        login = ":".join(map(urllib.parse.quote_plus, (client_id, client_secret)))
        form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._url = url
        self._form = urllib.parse.urlencode(form).encode()
        self._authorization = f"Basic {base64.b64encode(login.encode()).decode()}"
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
        request = urllib.request.Request(self._url, self._form, {"Accept": "application/json"})
        request.add_unredirected_header("Authorization", self._authorization)
        where = f"the token server {self._url}"
        try:
            with urllib.request.urlopen(request, timeout=5, context=self._context) as response:
                body = response.read(_MOST_BYTES)
        except urllib.error.HTTPError as error:
            with error:
                code = re.search(rb'"error"\s*:\s*"(\w{1,60})"', error.read(_MOST_BYTES))
            hint = "; check the client id, the secret and the scope" if error.code in (400, 401, 403) else ""
            reason = f" ({code[1].decode()})" if code else ""
            raise ClusterError(f"{where} answers {error.code}{reason}{hint}") from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            hint = ""
            if isinstance(cause, ssl.SSLCertVerificationError):
                hint = "; if its authority is a private one, give that with --oauth-ca, or ca= in Python"
            raise ClusterError(f"cannot reach {where}: {cause}{hint}") from error
        try:
            answer = json.loads(body)
            if _TOKEN.fullmatch(answer["access_token"]):
                return answer["access_token"], float(answer.get("expires_in") or 60)
        except (ValueError, KeyError, TypeError):
            pass
        raise ClusterError(f"the answer of {where} has no access_token; check the URL")
