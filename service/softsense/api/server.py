"""Serving the application on a socket."""

import asyncio
import errno
import ipaddress
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from softsense.api import guards
from softsense.api.access import Access
from softsense.api.app import create_app
from softsense.api.routes.truth import Truth
from softsense.common.errors import InputError, quoted
from softsense.runtime.service import Service

if TYPE_CHECKING:
    from softsense.api.forwarding import Peers

_CAUSES: dict[int | None, str] = {  # Windows has other numbers, and no words for them
    **dict.fromkeys((errno.EADDRINUSE, 10048), "Address already in use"),
    **dict.fromkeys((errno.EACCES, 10013), "the port is reserved, or in use"),
    **dict.fromkeys((errno.EADDRNOTAVAIL, 10049), "that is not this machine's address"),
}
_DRAIN_SECONDS = 5
_LIMIT_CONNECTIONS = 2000
_SPARE_FILES = 1300  # for the journal, the plants and requests that are passed on


@dataclass(frozen=True)
class Tls:
    certificate: Path
    key: Path | None  # None if it stands in the certificate's file

    def check(self) -> None:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.certificate, self.key, password=lambda: "")
        except OSError as error:
            raise InputError(
                f"{self.certificate}: cannot be used for TLS: {error.strerror}. "
                "Give a PEM certificate, and its key with no password as --tls-key."
            ) from None


def listen(host: str, port: int, *, no_auth: bool) -> socket.socket:
    """Take the port before any slow work, so that a fault in it shows at once."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not (no_auth or ipaddress.ip_address(address[0]).is_loopback):
            raise InputError(
                f"--host {quoted(host)} would let anyone on the network change lab results. "
                "Set SOFTSENSE_WRITE_TOKENS, keep to 127.0.0.1, or accept that with --no-auth."
            )
        listener = socket.create_server(address, family=family)
    except (socket.gaierror, UnicodeError):
        raise InputError(
            f"--host {quoted(host)} is not an address. Give one of this machine's."
        ) from None
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error) from None
    # Connections inherit this. Without it, a reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def cannot_listen(address: str, error: OSError) -> InputError:
    cause = _CAUSES.get(error.errno) or (error.strerror or str(error)).partition(" (while")[0]
    return InputError(f"Cannot listen on {address}: {cause}. Choose another --port.")


def url_of(listener: socket.socket, tls: Tls | None = None) -> str:
    host, port = listener.getsockname()[:2]
    return f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def address_for_peers(listener: socket.socket, tls: Tls | None) -> str:
    """With this machine's name, if it listens on all its addresses."""
    host, port = listener.getsockname()[:2]
    if not ipaddress.ip_address(host).is_unspecified:
        return url_of(listener, tls)
    return f"{'https' if tls else 'http'}://{socket.gethostname()}:{port}"


def is_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def _most_connections() -> int:
    """Clients must not use up the open files that the journal and the plant need."""
    if sys.platform == "win32":
        return _LIMIT_CONNECTIONS
    import resource

    (soft, hard), wanted = (
        resource.getrlimit(resource.RLIMIT_NOFILE),
        _LIMIT_CONNECTIONS + _SPARE_FILES,
    )
    if 0 <= soft < wanted:
        wanted = wanted if hard < 0 else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return max(wanted - _SPARE_FILES, wanted // 2)


class _Protocol(H11Protocol):
    """uvicorn itself would keep any number of connections that never finish a request's head.

    Its httptools protocol is quicker. But that has no limit on a head's size, and loses the body
    of a request that offers an upgrade to HTTP/2, as Java's client does.
    """

    most = _LIMIT_CONNECTIONS

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._seen: object = None
        self._watch = self.loop.call_later(guards.PATIENCE_SECONDS, self._drop_if_idle)
        if len(self.connections) > self.most:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def _drop_if_idle(self) -> None:
        done = self.cycle if self.cycle is None or self.cycle.response_complete else self
        if done is self._seen and done is not self:
            self.transport.abort()
        self._seen = done
        self._watch = self.loop.call_later(guards.PATIENCE_SECONDS, self._drop_if_idle)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the command, which has more than this server to stop."""
        yield


@asynccontextmanager
async def serving(
    service: Service,
    listener: socket.socket,
    access: Access | None = None,
    tls: Tls | None = None,
    truth: Truth | None = None,
    peers: "Peers | None" = None,
) -> AsyncIterator[None]:
    """Answer requests during the block, and finish those under way after it."""
    _Protocol.most = _most_connections()
    config = uvicorn.Config(
        create_app(service, access or Access(), truth, peers),
        http=_Protocol,
        ws="none",
        ssl_certfile=tls.certificate if tls else None,
        ssl_keyfile=tls.key if tls else None,
        ssl_ciphers="ECDHE+AESGCM:ECDHE+CHACHA20",  # for TLS 1.2; Python allows nothing older
        server_header=False,
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,  # a client must not choose the name that its changes are kept under
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        service.release_clients()
        await task
