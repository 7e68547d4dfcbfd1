"""The one session through which an endpoint is read and written: of a pair, the healthier's."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

from asyncua import ua

from softsense.common.errors import listed
from softsense.common.log_fields import about
from softsense.common.times import SECOND
from softsense.config.session import SessionConfig
from softsense.config.tags import Tag
from softsense.opcua.fitness import UNFIT
from softsense.opcua.history import History, Logged, read_history
from softsense.opcua.server import LATE, Server, describe_failure
from softsense.opcua.session import BarredError, Session, Setting
from softsense.opcua.values import Readings

log = logging.getLogger(__name__)

_FIRST_WAIT_SECONDS = 1.0  # for the other of a pair, once one has answered
_BETTER_FOR_SECONDS = 3.0  # before a server that is only a little healthier is taken
_LOOK_SECONDS, _CANCEL_SECONDS = 0.1, 2
_WRITE_DENIED = (
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadServiceUnsupported,
    ua.StatusCodes.BadWriteNotSupported,
    ua.StatusCodes.BadNotWritable,
)
_DEVICE_SILENT = (
    ua.StatusCodes.BadTimeout,
    ua.StatusCodes.BadRequestTimeout,
    ua.StatusCodes.BadNoCommunication,
)

T = TypeVar("T")


class UnreachableError(Exception):
    """There is no session now. The connection is already trying for a new one."""


class LateError(UnreachableError):
    """One request got no answer. A device may be dead, so that alone does not end the session."""


class Connection:
    def __init__(
        self, config: SessionConfig, on_change: Callable[[], None], may_write: Callable[[], bool]
    ) -> None:
        self.config, self.endpoint = config, config.endpoint  # of the server in use
        self.problem: str | None = "not connected yet"
        self._on_change, self._may_write = on_change, may_write
        self._servers = [Server(each, self._choose) for each in config.servers]
        self._active, self._session = self._servers[0], self._servers[0].session
        self._left = asyncio.get_running_loop().create_future()  # ends with that session's use
        self._first_answer: float | None = None
        self._best_since = time.monotonic()  # when the one in use last had no better
        self._refusals: set[str] = set()

    @property
    def namespaces(self) -> Sequence[str]:
        return self._session.uris if self._session else ()

    @property
    def round_trip(self) -> float:
        """Seconds, of a request that waits for no device."""
        return self._active.round_trip

    @property
    def remarks(self) -> list[str]:
        """While it can be used: on the server in use if that is degraded, and on a lost standby."""
        found = [(s, s.remark if s is self._active else s.problem) for s in self._servers]
        return [f"{s.endpoint}: {remark}." for s, remark in found if remark and not self.problem]

    async def run(self) -> None:
        """Connect, and reconnect, until cancelled."""
        is_paired = len(self._servers) > 1
        tasks = [asyncio.create_task(server.run(is_paired=is_paired)) for server in self._servers]
        try:
            while is_paired:  # a server that hangs says nothing
                await asyncio.sleep(_LOOK_SECONDS)
                self._choose()
            await asyncio.wait(tasks)
        finally:
            await asyncio.shield(cancel_all(tasks))

    async def history(
        self, tags: Sequence[Tag], start: int, end: int, now: int
    ) -> dict[Tag, list[Logged]]:
        """What comes in time, since estimates wait for it."""
        found = History()
        if self._session is not None:
            try:
                async with asyncio.timeout(2 * self.config.request_timeout / SECOND):
                    await read_history(self._session, tags, start, end, now, found)
            except Exception as error:
                late = (tag for tag in tags if tag not in found.values and tag not in found.refused)
                found.refused |= dict.fromkeys(late, describe_failure(error))
        for cause in {*found.refused.values()} - self._refusals:
            self._refusals.add(cause)
            names = listed((str(tag) for tag, own in found.refused.items() if own == cause), most=3)
            fields = about("gap_unfilled", self.endpoint)
            log.warning("%s gave no history of %s: %s.", self.endpoint, names, cause, extra=fields)
        return found.values

    async def read(self, tags: Sequence[Tag]) -> Readings:
        """If the pair changes over meanwhile, the other server is asked."""
        while self.problem is None:
            server = self._active
            try:
                readings = await self._call(lambda session: session.read(tags))
            except UnreachableError:
                if self._active is server:
                    raise
                continue
            self._choose()  # by the state that came with them
            if self._active is server and self.problem is None:
                return readings
        raise UnreachableError

    async def write(self, settings: Sequence[Setting]) -> dict[Tag, str]:
        """Returns why each refused tag was refused. An unfit server is still told the quality."""

        async def write(session: Session) -> dict[Tag, str]:
            def may_write() -> bool:
                task = asyncio.current_task()  # which may have swallowed its cancellation
                is_wanted = task is not None and not task.cancelling()
                return is_wanted and session is self._session and self._may_write()

            try:
                return await session.write(settings, may_write)
            except ua.UaStatusCodeError as error:
                if error.code not in _WRITE_DENIED:
                    raise
                return dict.fromkeys((tag for tag, _, _ in settings), describe_failure(error))

        try:
            return await self._call(write) if settings else {}
        except LateError:
            return dict.fromkeys((tag for tag, _, _ in settings), LATE)

    async def _call(self, call: Callable[[Session], Awaitable[T]]) -> T:
        server, session, left = self._active, self._session, self._left
        if session is None:
            raise UnreachableError
        task = asyncio.ensure_future(call(session))
        try:
            await asyncio.wait([task, left], return_when=asyncio.FIRST_COMPLETED)
        finally:
            abandon(task)
        if left.done():
            raise UnreachableError
        try:
            return task.result()
        except BarredError:
            raise UnreachableError from None
        except Exception as error:  # asyncua raises many kinds; after any other, trust nothing
            if isinstance(error, TimeoutError) or getattr(error, "code", None) in _DEVICE_SILENT:
                raise LateError from None
            server.drop(session, error)
            raise UnreachableError from error

    def _choose(self) -> None:
        moment, active = time.monotonic(), self._active
        best = max(self._servers, key=lambda server: (server.rank, server is active))
        if best.session and self._first_answer is None:
            self._first_answer = moment
        is_first = self._session is None and self.problem == "not connected yet"
        is_early = self._first_answer is None or moment - self._first_answer < _FIRST_WAIT_SECONDS
        if is_first and is_early and not all(server.has_tried for server in self._servers):
            return
        if best is active:
            self._best_since = moment
        elif (
            is_first
            or best.rank[0] > active.rank[0]
            or moment - self._best_since > _BETTER_FOR_SECONDS
        ):
            if not is_first and best.rank[0] > UNFIT:
                message, why = (
                    "Changed over to %s. Of %s: %s.",
                    active.remark or "it is less healthy",
                )
                fields = about("changed_over", best.endpoint)
                log.warning(message, best.endpoint, active.endpoint, why, extra=fields)
            self._active, self._best_since, self.endpoint = best, moment, best.endpoint
        self._use(self._active)

    def _use(self, server: Server) -> None:
        session = server.session
        problem = server.remark if session is None or session.fitness.is_unfit else None
        if (session, problem) == (self._session, self.problem):
            return
        if session is not self._session:
            self._left.set_result(None)
            self._left, self._refusals = asyncio.get_running_loop().create_future(), set()
        if session and problem:
            fields = about("plant_unreachable", server.endpoint)
            log.warning("%s is not read: %s.", server.endpoint, problem, extra=fields)
        self._session, self.problem = session, problem
        self._on_change()


def abandon(task: "asyncio.Future[T]") -> None:
    """Whatever it has raised, or will."""

    def forget(task: "asyncio.Future[T]") -> None:
        with suppress(asyncio.CancelledError):
            task.exception()

    task.cancel()
    task.add_done_callback(forget)


async def cancel_all(tasks: Iterable[asyncio.Task[None]]) -> None:
    # Asked until it works, since a library's timeout can swallow a cancellation.
    while tasks := [task for task in tasks if task.cancel()]:
        await asyncio.wait(tasks, timeout=_CANCEL_SECONDS)
