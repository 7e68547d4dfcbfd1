"""The one thread that writes: whatever is waiting goes into one transaction."""

import logging
import time
from collections.abc import Sequence
from concurrent.futures import Future
from functools import cache
from itertools import chain, groupby
from queue import SimpleQueue
from threading import Thread
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, Table

from softsense.common.log_fields import about
from softsense.store.database import Database, StoreError, UnconfirmedError
from softsense.store.schema import journal_format

log = logging.getLogger(__name__)

_LIMIT_WAITING = 50_000  # jobs
_STALLED_SECONDS = 20
_ROWS_AT_ONCE = 64


class Write(NamedTuple):
    """A statement, with a dict of parameters for each time that it is to run.

    Or a table, with whole rows as tuples. Those go straight to the driver, in a third of the time.
    """

    statement: Executable | Table
    rows: Sequence[Any] = ()

    def run(self, connection: Connection) -> None:
        if not isinstance(table := self.statement, Table):
            connection.execute(table, self.rows or None)
        elif (
            connection.dialect.name == "sqlite"
        ):  # its driver lets go of the GIL for each statement
            for at in range(0, len(self.rows), _ROWS_AT_ONCE):
                rows = self.rows[at : at + _ROWS_AT_ONCE]
                connection.exec_driver_sql(_insert(table, "?", len(rows)), (*chain(*rows),))
        elif self.rows:
            connection.exec_driver_sql(_insert(table, "%s", 1), list(self.rows))


@cache
def _insert(table: Table, mark: str, rows: int) -> str:
    values = ", ".join([f"({', '.join([mark] * len(table.c))})"] * rows)
    return f"INSERT INTO {table.name} ({', '.join(table.c.keys())}) VALUES {values}"


PROBE = Write(journal_format.update().values(probes=journal_format.c.probes + 1))
_Job = tuple[Sequence[Write], "Future[None] | None"]


class Writer:
    def __init__(self, database: Database) -> None:
        self.failures = 0  # it grows whenever a job is lost
        self._problem: str | None = None  # why the last transaction failed
        self._busy_since: float | None = None
        self._database = database
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread = Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    @property
    def is_stalled(self) -> bool:
        since = self._busy_since
        return since is not None and time.monotonic() - since > _STALLED_SECONDS

    @property
    def problem(self) -> str | None:
        return f"a write has taken over {_STALLED_SECONDS} s" if self.is_stalled else self._problem

    def submit(self, *jobs: Sequence[Write]) -> "Future[None]":
        """Queue jobs, each all or nothing. The future ends when the last is durable, or fails."""
        future: Future[None] = Future()
        future.set_running_or_notify_cancel()  # a caller that gives up cannot cancel the write
        if self._jobs.qsize() < _LIMIT_WAITING:
            for writes in jobs[:-1]:
                self._jobs.put((writes, None))
            self._jobs.put((jobs[-1], future))
        else:
            self.failures += 1
            self._problem = "the disk does not keep up"
            future.set_exception(StoreError(self._problem))
        return future

    def drain(self) -> None:
        """Until each write so far has been stored, or has failed."""
        future: Future[None] = Future()
        self._jobs.put(((), future))
        future.exception()

    def close(self) -> None:
        """Finish what is queued."""
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while True:
            waiting = [self._jobs.get()]
            while not self._jobs.empty():
                waiting.append(self._jobs.get())
            jobs = [job for job in waiting if job is not None]
            if jobs:
                self._busy_since = time.monotonic()
                self._commit(jobs)
                self._busy_since = None
            if len(jobs) < len(waiting):
                return

    def _commit(self, jobs: list[_Job]) -> None:
        futures = [future for _, future in jobs if future is not None]
        if not any(writes for writes, _ in jobs):
            for future in futures:
                future.set_result(None)
            return
        writes = [write for job, _ in jobs for write in job]
        if self._database.is_shared:  # its fence is proof enough, and all would queue for this row
            writes = [write for write in writes if write is not PROBE]
        try:
            with self._database.transaction() as connection:
                for _, alike in groupby(writes, key=lambda write: id(write.statement)):
                    group = list(alike)
                    rows = [row for write in group for row in write.rows]
                    Write(group[0].statement, rows).run(connection)
        except Exception as error:
            if len(jobs) > 1 and not (isinstance(error, StoreError) and error.is_general):
                for job in jobs:  # one sensor's bad write must not undo the others'
                    self._commit([job])
                return
            if self._problem != str(error):
                log.error("The journal cannot be written: %s.", error, extra=about("store_failed"))
            self._problem, self.failures = str(error), self.failures + 1
            kind = UnconfirmedError if isinstance(error, UnconfirmedError) else StoreError
            for future in futures:
                future.set_exception(kind(str(error)))
            return
        if self._problem is not None:
            log.info("The journal can be written again.", extra=about("store_recovered"))
        self._problem = None
        for future in futures:
            future.set_result(None)
