"""Serving the application on a socket."""

import asyncio
import ipaddress
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn

from softsense.api.app import create_app
from softsense.config.errors import InputError, quoted
from softsense.runtime.service import Service

_TOKENS = [f"SOFTSENSE_{kind}_TOKENS{end}" for kind in ("READ", "WRITE") for end in ("", "_FILE")]
_DRAIN_SECONDS = 5


def listen(host: str, port: int, *, no_auth: bool) -> socket.socket:
    """Take the port before any slow work, so that a fault in it shows at once."""
    for variable in _TOKENS:
        if os.environ.get(variable):
            raise InputError(
                f"{variable} is set, but this version cannot check tokens and would be open. "
                "Unset it, and guard the service with a reverse proxy."
            )
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not (no_auth or ipaddress.ip_address(address[0]).is_loopback):
            raise InputError(
                f"--host {quoted(host)} would let anyone on the network change lab results. "
                "Keep to 127.0.0.1, or accept that with --no-auth."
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
    cause = os.strerror(error.errno) if error.errno else error
    return InputError(f"Cannot listen on {address}: {cause}. Choose another --port.")


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the command, which has more than this server to stop."""
        yield


@asynccontextmanager
async def serving(service: Service, listener: socket.socket) -> AsyncIterator[None]:
    """Answer requests during the block, and finish those under way after it."""
    config = uvicorn.Config(
        create_app(service),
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
