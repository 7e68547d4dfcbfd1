"""Keeping one session to an endpoint alive."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from asyncua import Client, ua

from softsense.common.log_fields import about
from softsense.common.times import SECOND
from softsense.config.session import SessionConfig
from softsense.config.tags import Tag
from softsense.opcua.history import Logged, read_history
from softsense.opcua.security import SecureClient
from softsense.opcua.session import BarredError, Session, Setting
from softsense.opcua.values import Reading

log = logging.getLogger(__name__)

_CLOSE_SECONDS = 1.0
_MOST_REPORTS = 5
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.25, 5.0
_WRITE_DENIED = (
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadServiceUnsupported,
    ua.StatusCodes.BadWriteNotSupported,
    ua.StatusCodes.BadNotWritable,
)
_USER, _TRUST = " (check username and password)", " (have the server trust our certificate)"
_ADVICE = {
    "BadUserAccessDenied": _USER,
    "BadIdentityTokenRejected": _USER,
    "BadIdentityTokenInvalid": _USER,
    "BadSecurityChecksFailed": _TRUST,
    "BadCertificateUntrusted": _TRUST,
    "BadSecurityModeRejected": " (set security_policy and security_mode as the server offers)",
    "BadTooManySessions": " (close another client, or wait for an old session to time out)",
}

T = TypeVar("T")


class UnreachableError(Exception):
    """There is no session now. The connection is already trying for a new one."""


@asynccontextmanager
async def open_session(
    config: SessionConfig, on_loss: Callable[[Exception], Coroutine[Any, Any, None]] | None = None
) -> AsyncIterator[Session]:
    client = SecureClient(config)
    client.connection_lost_callback = on_loss
    try:
        session = Session(client)
        async with asyncio.timeout(config.connect_timeout / SECOND):
            await client.open()
            await session.learn_limits()
        yield session
    finally:
        await _close(client)


class Connection:
    """Every reconnect uses a fresh client, since namespace numbers may have changed."""

    def __init__(
        self, config: SessionConfig, on_change: Callable[[], None], may_write: Callable[[], bool]
    ) -> None:
        self.config, self.endpoint = config, config.endpoint
        self.problem: str | None = "not connected yet"
        self._on_change, self._may_write = on_change, may_write
        self._session: Session | None = None
        self._lost: asyncio.Queue[BaseException] = asyncio.Queue()
        self._retry = _FIRST_RETRY_SECONDS
        self._reported: set[str] = set()  # the problems of this outage

    async def run(self) -> None:
        """Connect, and reconnect, until cancelled."""
        while True:
            self._lost = asyncio.Queue()
            try:
                async with open_session(self.config, self._lost.put) as session:
                    self._up(session)
                    self._down(await self._lost.get())
            except Exception as error:
                self._down(error)
            finally:
                self._session = None
            await asyncio.sleep(self._retry)
            self._retry = min(2 * self._retry, _LAST_RETRY_SECONDS)

    async def history(
        self, tags: Sequence[Tag], start: int, end: int, now: int
    ) -> dict[Tag, list[Logged]]:
        """Nothing if it fails or is slow, since estimates wait for it."""
        if self._session is not None:
            with suppress(Exception):
                async with asyncio.timeout(2 * self.config.request_timeout / SECOND):
                    return await read_history(self._session, tags, start, end, now)
        return {}

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        readings = await self._call(lambda session: session.read(tags))
        self._retry = _FIRST_RETRY_SECONDS
        return readings

    async def write(self, settings: Sequence[Setting]) -> dict[Tag, str]:
        """Returns why each refused tag was refused."""

        async def write(session: Session) -> dict[Tag, str]:
            try:
                return await session.write(settings, self._may_write)
            except ua.UaStatusCodeError as error:
                if error.code not in _WRITE_DENIED:
                    raise
                return dict.fromkeys((s.tag for s in settings), describe_failure(error))

        return await self._call(write) if settings else {}

    async def _call(self, call: Callable[[Session], Awaitable[T]]) -> T:
        session, lost = self._session, self._lost
        if session is None:
            raise UnreachableError
        try:
            return await call(session)
        except BarredError:
            raise UnreachableError from None
        except Exception as error:  # asyncua raises many kinds; after any, trust nothing
            lost.put_nowait(error)
            raise UnreachableError from error

    def _up(self, session: Session) -> None:
        log.info("Connected to %s.", self.endpoint, extra=about("connected", self.endpoint))
        self._session, self.problem, self._reported = session, None, set()
        self._on_change()

    def _down(self, error: BaseException) -> None:
        self._session, self.problem = None, describe_failure(error)
        if self.problem not in self._reported and len(self._reported) < _MOST_REPORTS:
            self._reported.add(self.problem)
            fields = about("plant_unreachable", self.endpoint)
            log.warning(
                "Cannot reach %s: %s. Trying on.", self.endpoint, self.problem, extra=fields
            )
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


def describe_failure(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "the server did not answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, ua.UaStatusCodeError):
        name = ua.StatusCode(ua.UInt32(error.code)).name
        return name + _ADVICE.get(name, "")
    if "No matching endpoints" in str(error):
        return "the server takes no session without security; set security_policy"
    return " ".join(str(error).split())[:200] or type(error).__name__
