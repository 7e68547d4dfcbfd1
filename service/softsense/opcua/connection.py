"""Keeping one session to an endpoint alive."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from asyncua import Client, ua

from softsense.config.tags import Tag
from softsense.opcua.session import Session, Setting
from softsense.opcua.values import Reading

log = logging.getLogger(__name__)

_REQUEST_SECONDS = 5.0
_CONNECT_SECONDS = 10.0
_CLOSE_SECONDS = 1.0
_SESSION_MILLISECONDS = 30_000  # short, so that a crash soon frees one of a DCS's few sessions
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.25, 5.0
_WRITE_DENIED = (
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadServiceUnsupported,
    ua.StatusCodes.BadWriteNotSupported,
    ua.StatusCodes.BadNotWritable,
)

T = TypeVar("T")


class UnreachableError(Exception):
    """There is no session now. The connection is already trying for a new one."""


class Connection:
    """Every reconnect uses a fresh client, since namespace numbers may have changed."""

    def __init__(self, endpoint: str, on_change: Callable[[], None]) -> None:
        self.endpoint = endpoint
        self.problem: str | None = "not connected yet"
        self._on_change = on_change
        self._session: Session | None = None
        self._lost: asyncio.Queue[BaseException] = asyncio.Queue()
        self._retry = _FIRST_RETRY_SECONDS
        self._reported = False

    async def run(self) -> None:
        """Connect, and reconnect, until cancelled."""
        while True:
            # asyncua's watchdog keeps an idle session alive; its interval is also its deadline.
            client = Client(self.endpoint, _REQUEST_SECONDS, watchdog_intervall=_REQUEST_SECONDS)
            client.name = client.description = "softsense"
            client.session_timeout = _SESSION_MILLISECONDS
            self._lost = asyncio.Queue()
            client.connection_lost_callback = self._lost.put
            try:
                session = Session(client)
                async with asyncio.timeout(_CONNECT_SECONDS):
                    await client.connect()
                    await session.learn_limits()
                self._up(session)
                self._down(await self._lost.get())
            except Exception as error:
                self._down(error)
            finally:
                self._session = None
                await _close(client)
            await asyncio.sleep(self._retry)
            self._retry = min(2 * self._retry, _LAST_RETRY_SECONDS)

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        readings = await self._call(lambda session: session.read(tags))
        self._retry = _FIRST_RETRY_SECONDS
        return readings

    async def write(self, settings: Sequence[Setting]) -> dict[Tag, str]:
        """Returns why each refused tag was refused."""

        async def write(session: Session) -> dict[Tag, str]:
            try:
                return await session.write(settings)
            except ua.UaStatusCodeError as error:
                if error.code not in _WRITE_DENIED:
                    raise
                return dict.fromkeys((s.tag for s in settings), _describe(error))

        return await self._call(write) if settings else {}

    async def _call(self, call: Callable[[Session], Awaitable[T]]) -> T:
        session, lost = self._session, self._lost
        if session is None:
            raise UnreachableError
        try:
            return await call(session)
        except Exception as error:  # asyncua raises many kinds; after any, trust nothing
            lost.put_nowait(error)
            raise UnreachableError from error

    def _up(self, session: Session) -> None:
        log.info("Connected to %s.", self.endpoint)
        self._session, self.problem, self._reported = session, None, False
        self._on_change()

    def _down(self, error: BaseException) -> None:
        self._session, self.problem = None, _describe(error)
        if not self._reported:
            log.warning("Cannot reach %s: %s. Trying on.", self.endpoint, self.problem)
        self._reported = True
        self._on_change()


async def _close(client: Client) -> None:
    """Free the session if the server still listens, and the socket in any case."""
    # A task of its own, since asyncua swallows a cancellation that comes while it closes.
    closing = asyncio.create_task(client.disconnect())
    try:
        await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
    finally:
        closing.cancel()
        closing.add_done_callback(lambda task: task.cancelled() or task.exception())
        with suppress(Exception):
            client.disconnect_socket()


def _describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "the server did not answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, ua.UaStatusCodeError):
        return ua.StatusCode(ua.UInt32(error.code)).name
    return " ".join(str(error).split())[:200] or type(error).__name__
