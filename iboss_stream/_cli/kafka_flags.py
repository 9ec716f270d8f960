"""How `consume` and `produce` reach a cluster and a registry, by flags, a file or the environment."""

from __future__ import annotations

import json
import os
import tomllib
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context

from iboss_stream._cli.flags import flag
from iboss_stream._daemon_options import DaemonOptions
from iboss_stream._errors import OptionError, listing

if TYPE_CHECKING:
    from iboss_stream.kafka import SchemaRegistry

_COMMANDS = ("consume", "produce")
_PREFIX = "IBOSS_"
_SECRET = "Better given in the environment."


_connection = partial(flag, "Connection")
_registry = partial(flag, "Schema registry")


def _take_defaults(context: Context, path: Path | None) -> Path | None:
    """Runs before the other flags are read. They win over the environment, and that over the file."""
    flags = {
        next(name for name in each.opts if name.startswith("--"))[2:]: each
        for each in context.command.params
        if each.param_type_name == "option"
    }
    given = {} if path is None else _read_config(path, str(context.info_name))
    if unknown := sorted(given.keys() - flags.keys()):
        raise OptionError(
            f"{path}: `{context.info_name}` has no option {listing(unknown)}; "
            "those meant for one command go under [consume] or [produce]"
        )
    for name, each in flags.items():
        if text := os.environ.get(_PREFIX + name.upper().replace("-", "_")):
            given[name] = text.split() if each.multiple else text
    context.default_map = {
        str(flags[name].name): _as_typed(value, flags[name].multiple) for name, value in given.items()
    }
    return path


def _read_config(path: Path, command: str) -> dict[str, Any]:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise OptionError(f"{path} is not valid TOML: {error}") from None
    sections = {name: content.pop(name, {}) for name in _COMMANDS}
    if not isinstance(sections[command], dict):
        raise OptionError(f"{path}: {command} must be a table, written [{command}]")
    pairs = [*content.items(), *sections[command].items()]
    return {name.replace("_", "-"): value for name, value in pairs}


def _as_typed(value: Any, repeatable: bool) -> str | list[str]:
    """A TOML value as it would stand on the command line, so that the same checks apply."""
    if isinstance(value, dict):
        value = [
            f"{key}={item if isinstance(item, str) else json.dumps(item, default=str)}"
            for key, item in value.items()
        ]
    items = [str(item) for item in (value if isinstance(value, list) else [value])]
    return items if repeatable else ",".join(items)


@dataclass(frozen=True, repr=False)  # it holds secrets
class ConnectionFlags:
    config: Annotated[
        Path | None,
        _connection(
            "TOML file of options. Each can also come from the environment, as in IBOSS_SASL_PASSWORD.",
            "FILE",
            envvar=f"{_PREFIX}CONFIG",
            is_eager=True,
            callback=_take_defaults,
        ),
    ] = None
    bootstrap_servers: Annotated[
        str,
        _connection(f"Brokers to start from. Default: {DaemonOptions.bootstrap_servers}.", "HOST:PORT,..."),
    ] = str(DaemonOptions.bootstrap_servers)
    tls: Annotated[bool, _connection("Use TLS. The other --tls flags imply it.", None, "--tls")] = False
    tls_ca: Annotated[
        Path | None, _connection("Authorities to trust (PEM). Default: the system's.", "FILE")
    ] = None
    tls_cert: Annotated[Path | None, _connection("Client certificate (PEM).", "FILE")] = None
    tls_key: Annotated[Path | None, _connection("Its private key, if in another file.", "FILE")] = None
    tls_key_password: Annotated[str | None, _connection(_SECRET)] = None
    sasl_mechanism: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None,
        _connection("Default: PLAIN, or OAUTHBEARER with the --oauth flags."),
    ] = None
    sasl_username: Annotated[str | None, _connection("Log in with SASL.", "NAME")] = None
    sasl_password: Annotated[str | None, _connection(_SECRET)] = None
    oauth_token_url: Annotated[str | None, _connection("Log in with tokens from this server.", "URL")] = None
    oauth_client_id: Annotated[str | None, _connection("For the OAuth server.", "NAME")] = None
    oauth_client_secret: Annotated[str | None, _connection(_SECRET)] = None
    oauth_scope: Annotated[str | None, _connection("Scopes to ask for, between spaces.", "TEXT")] = None
    oauth_ca: Annotated[
        Path | None,
        _connection("Authorities to trust for the OAuth server (PEM). Default: the system's.", "FILE"),
    ] = None
    oauth_token_file: Annotated[
        Path | None, _connection("Log in with the token in this file, read for each login.", "FILE")
    ] = None
    oauth_extension: Annotated[
        list[str] | None, _connection("A SASL extension to send with a token. Repeatable.", "NAME=VALUE")
    ] = None
    allow_plaintext: Annotated[
        bool, _connection("Send credentials without TLS, also beyond loopback.", None, "--allow-plaintext")
    ] = False
    client_option: Annotated[
        list[str] | None, _connection("Any other option of kafka-python. Repeatable.", "NAME=VALUE")
    ] = None

    def client(self) -> dict[str, Any]:
        """The options for kafka-python."""
        from iboss_stream.kafka._web import tls_context

        tls = bool(self.tls or self.tls_ca or self.tls_cert or self.tls_key)
        options: dict[str, Any] = {"security_protocol": "SSL" if tls else "PLAINTEXT"}
        if tls:
            options["ssl_context"] = tls_context(
                "the cluster", self.tls_ca, self.tls_cert, self.tls_key, self.tls_key_password
            )
        if login := self._token_login() or self._password_login():
            options |= {"security_protocol": "SASL_SSL" if tls else "SASL_PLAINTEXT", **login}
        extra = pairs("--client-option", self.client_option)
        return options | dict(starmap(_client_option, extra.items()))

    def _password_login(self) -> dict[str, Any] | None:
        if not (self.sasl_mechanism or self.sasl_username or self.sasl_password):
            return None
        if not (self.sasl_username and self.sasl_password):
            raise OptionError(f"SASL needs --sasl-username and a password, best in {_PREFIX}SASL_PASSWORD")
        return {
            "sasl_mechanism": self.sasl_mechanism or "PLAIN",
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
        }

    def _token_login(self) -> dict[str, Any] | None:
        from iboss_stream.kafka import ClientCredentials, TokenFile

        url = self.oauth_token_url
        client = self.oauth_client_id
        secret = self.oauth_client_secret
        server = url or client or secret or self.oauth_scope or self.oauth_ca
        if not (
            server or self.oauth_token_file or self.oauth_extension or self.sasl_mechanism == "OAUTHBEARER"
        ):
            return None
        if self.sasl_username or self.sasl_password or self.sasl_mechanism not in (None, "OAUTHBEARER"):
            raise OptionError("log in either with OAUTHBEARER and the --oauth flags, or with a password")
        extensions = pairs("--oauth-extension", self.oauth_extension)
        tokens: TokenFile | ClientCredentials
        if self.oauth_token_file and not server:
            tokens = TokenFile(self.oauth_token_file, extensions=extensions)
        elif url and client and secret and not self.oauth_token_file:
            tokens = ClientCredentials(
                url,
                client,
                secret,
                scope=self.oauth_scope,
                ca=self.oauth_ca,
                extensions=extensions,
                allow_plaintext=self.allow_plaintext,
            )
        else:
            raise OptionError(
                "OAUTHBEARER needs either --oauth-token-file, or --oauth-token-url with --oauth-client-id "
                f"and a secret, best in {_PREFIX}OAUTH_CLIENT_SECRET"
            )
        return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": tokens}


@dataclass(frozen=True, repr=False)  # it holds secrets
class RegistryFlags:
    """Named as the arguments of `SchemaRegistry`, after a prefix."""

    schema_registry: Annotated[str | None, _registry("For Avro, Protobuf and JSON Schema.", "URL")] = None
    schema_registry_username: Annotated[str | None, _registry("For basic authentication.", "NAME")] = None
    schema_registry_password: Annotated[str | None, _registry(_SECRET, "TEXT")] = None
    schema_registry_token: Annotated[str | None, _registry(f"A bearer token. {_SECRET}", "TEXT")] = None
    schema_registry_token_file: Annotated[
        Path | None, _registry("Holds a bearer token, and is read for each request.", "FILE")
    ] = None
    schema_registry_ca: Annotated[
        Path | None, _registry("Authorities to trust (PEM). Default: the system's.", "FILE")
    ] = None
    schema_registry_cert: Annotated[Path | None, _registry("Client certificate (PEM).", "FILE")] = None
    schema_registry_key: Annotated[Path | None, _registry("Its private key, if in another file.", "FILE")] = (
        None
    )

    def connect(self, allow_plaintext: bool) -> SchemaRegistry | None:
        from iboss_stream.kafka import SchemaRegistry, TokenFile

        given = {name.removeprefix("schema_registry_"): each for name, each in vars(self).items() if each}
        url = given.pop("schema_registry", None)
        if given and not url:
            raise OptionError(
                f"--schema-registry-{next(iter(given)).replace('_', '-')} needs --schema-registry"
            )
        if "token_file" in given:
            if "token" in given:
                raise OptionError("give --schema-registry-token or --schema-registry-token-file, not both")
            given["token"] = TokenFile(given.pop("token_file"))
            given["token"].token()  # a wrong path is an error now, and not a wait at the first schema
        return SchemaRegistry(url, **given, allow_plaintext=allow_plaintext) if url else None


def pairs(name: str, texts: list[str] | None) -> dict[str, str]:
    """The values of a repeatable flag that takes NAME=VALUE."""
    parts = [text.partition("=") for text in texts or ()]
    if not all(equals for _, equals, _ in parts):  # the text is not quoted back, since it may be a password
        raise OptionError(f"{name} takes NAME=VALUE")
    return {key.strip(): value for key, _, value in parts}


def _client_option(name: str, value: str) -> tuple[str, Any]:
    name = name.replace(".", "_")
    if name.endswith(("password", "name", "_id")):  # text, even if it looks like a number
        return name, value
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value
