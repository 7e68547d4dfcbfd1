"""Who may ask: tokens; or, for an open service on loopback, nobody from another site."""

import hashlib
import hmac
import ipaddress
import logging
import os
import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from fastapi import Request, Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from softsense.api.problems import problem
from softsense.common.errors import InputError, quoted
from softsense.common.log_fields import about
from softsense.common.text import read_text

log = logging.getLogger(__name__)

_OPEN_PATHS = ("/healthz", "/readyz")
_PAGES = re.compile(r"/|/docs|/static/.*")  # the same for everyone, so they need no token
_FORECAST = re.compile(r"/v1/sensors/[^/]+/forecast")  # a POST that changes nothing
_SECRET = re.compile(r"[\x21-\x7e]+")


@dataclass(frozen=True)
class Token:
    name: str
    digest: bytes
    writes: bool


def read_tokens() -> list[Token] | None:
    """From the environment and the files that it names; None if it asks for none.

    No message quotes a secret.
    """
    tokens: list[Token] | None = None
    for kind in ("WRITE", "READ"):
        for variable in (f"SOFTSENSE_{kind}_TOKENS", f"SOFTSENSE_{kind}_TOKENS_FILE"):
            if not (text := os.environ.get(variable, "")):
                continue
            tokens = tokens or []
            if variable.endswith("_FILE"):
                try:
                    text = read_text(Path(text), limit_mb=1)
                except InputError:  # the variable may hold the secrets by mistake
                    raise InputError(
                        f"{variable} names no text file that can be read. Check it."
                    ) from None
            lines = (line for line in text.splitlines() if not line.lstrip().startswith("#"))
            pairs = [pair.strip() for line in lines for pair in line.split(",") if pair.strip()]
            for number, pair in enumerate(pairs, 1):
                name, _, secret = (part.strip() for part in pair.partition(":"))
                if not (name and name.isprintable() and _SECRET.fullmatch(secret)):
                    raise InputError(
                        f"{variable}: entry {number} is not name:secret. Write such pairs with "
                        "commas between them, and each secret in ASCII with no spaces."
                    )
                tokens.append(Token(name, _digest(secret), kind == "WRITE"))
    return tokens


class Access:
    """`hosts` are further names that an open service on loopback goes by; None allows all."""

    def __init__(self, tokens: list[Token] | None = None, hosts: Iterable[str] | None = ()) -> None:
        self.tokens, self._hosts = tokens, None
        if hosts is not None:
            self._hosts = {name.lower() for name in (*hosts, "localhost", socket.gethostname())}

    def renew(self) -> list[str]:
        """Read the token files again, and return any problem. It never opens a guarded service."""
        try:
            self.tokens = None if self.tokens is None else read_tokens() or []
        except InputError as error:
            log.error("The old tokens stay: %s", error, extra=about("reload_failed"))
            return [f"The old tokens stay: {error}"]
        return []

    def refusal(self, scope: Scope) -> Response | None:
        """Also notes in `scope` who is asking."""
        headers, path = Headers(scope=scope), scope["path"]
        changes = scope["method"] not in ("GET", "HEAD") and not _FORECAST.fullmatch(path)
        if not changes and _PAGES.fullmatch(path):
            return None
        if self.tokens is None:
            scope["asker"] = scope["client"][0] if scope.get("client") else "unknown"
            return None if path in _OPEN_PATHS else self._from_elsewhere(headers, changes)
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        shown = _digest(secret.strip() if scheme.lower() == "bearer" else "")
        found = [token for token in self.tokens if hmac.compare_digest(token.digest, shown)]
        scope["asker"] = found[0].name if found else None
        scope["writes"] = bool(found) and found[0].writes
        if not found and path not in _OPEN_PATHS:
            advice = "Send a valid token, with the header Authorization: Bearer SECRET."
            return problem(401, advice, {"WWW-Authenticate": "Bearer"})
        if changes and found and not found[0].writes:
            return problem(403, f"The token {quoted(found[0].name)} only reads. Use a write token.")
        return None

    def _from_elsewhere(self, headers: Headers, changes: bool) -> Response | None:
        """A page from another site names itself in Origin. One that has pointed its own name at
        this machine counts as the same site, but then shows that name in Host."""
        host, origin = headers.get("host", ""), headers.get("origin")
        is_browser = origin is not None or headers.get("user-agent", "").startswith("Mozilla/")
        if (changes or is_browser) and not self._is_own(host):
            return problem(
                403, f"This service is not known as {quoted(host)}. Name it with --allow-host."
            )
        if changes and origin is not None and origin.partition("://")[2].lower() != host.lower():
            return problem(403, "A page from another site may not change an open service.")
        return None

    def _is_own(self, host: str) -> bool:
        try:
            name = (urlsplit(f"//{host}").hostname or "localhost").rstrip(".")
            return self._hosts is None or name in self._hosts or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


class AccessGuard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._access.refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)


def asker_of(request: Request) -> str:
    """The token's name; or the client's address, if the service is open. Empty for a stranger."""
    return str(request.scope["asker"] or "")


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()
