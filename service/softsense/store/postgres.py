"""A journal on PostgreSQL, in which only a living instance can write."""

import math
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any
from weakref import WeakSet

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, Engine, bindparam, create_engine, event, func, inspect, select
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import DBAPIError, DisconnectionError

from softsense.common.errors import InputError
from softsense.store.database import (
    BUSY_SECONDS,
    READERS,
    Database,
    StoreError,
    UnconfirmedError,
    bring_up_to_date,
    format_of,
)
from softsense.store.schema import instances, journal_format, metadata, sharing

# The first keys of advisory locks. The second is an instance's id.
PREPARING, ALIVE, WRITING = range(0x50F75E00, 0x50F75E03)
SILENT_SECONDS = 4  # after which the server ends the session that holds ALIVE
_OLDEST_SERVER = 14  # for idle_session_timeout
_FENCE = (
    select(func.pg_advisory_xact_lock_shared(WRITING, instances.c.id))
    .where(instances.c.id == bindparam("instance"))
    .with_for_update(read=True, key_share=True)
)
_IDLE_SECONDS = 0.05
_DRIVER = "postgresql+psycopg://"
_DEFAULTS = {
    "application_name": "softsense",
    "connect_timeout": "3",
    "tcp_user_timeout": "10000",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
}


class _Connection(psycopg.Connection[Any]):
    """Another thread can end its wait. Shutting the socket down would not do that on Windows."""

    is_severed, taken_at = False, -math.inf

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        return super().wait(self._until_severed(gen), *arguments, **options)

    def _until_severed(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg resumes it ten times a second, whether or not the server has answered."""
        ready = None
        while not self.is_severed:
            try:
                wanted = steps.send(ready)
            except StopIteration as end:
                return end.value
            ready = yield wanted
        self.pgconn.finish()
        raise psycopg.OperationalError("the server did not answer")


class PostgresDatabase(Database):
    is_shared = True

    def __init__(self, url: str) -> None:
        self.instance: int | None = None  # in whose name it writes
        self._keys, self.name = _keys_and_name(url)
        self._keys.setdefault("target_session_attrs", "read-write")  # of several hosts, no standby
        self.short_name = self.name
        self._connections = WeakSet[_Connection]()
        with ExitStack() as undo:
            self._reader = self._engine(undo, READERS, isolation_level="AUTOCOMMIT")
            self._writer = self._engine(undo, 1)
            for engine in (self._reader, self._writer):
                event.listen(engine, "checkout", _ping_if_idle)
            self._lease = self._engine(
                undo, 1, is_lease=True, pool_pre_ping=True, isolation_level="AUTOCOMMIT"
            )
            try:
                self._prepare()
            except StoreError as error:
                raise InputError(
                    f"{self.name}: cannot be used as a journal: {error}. Check the address, the "
                    "user and its password, and that it owns a database of that name."
                ) from None
            self._undo = undo.pop_all()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """It holds its instance's row, so nobody takes over before it has ended."""
        if (instance := self.instance) is None:
            raise StoreError("this instance has no lease on it")
        with self._watching(), self._writer.connect() as connection:
            if connection.execute(_FENCE, {"instance": instance}).first() is None:
                raise StoreError("another instance has taken over")
            yield connection
            try:
                connection.commit()
            except DBAPIError as error:
                self.instance = None  # only the journal now knows what the sensors should hold
                raise UnconfirmedError(*self._failure(error.orig).args) from error

    @contextmanager
    def lease(self) -> Iterator[Connection]:
        """The one session that the server ends when it falls silent. Each statement commits."""
        with self._watching(), self._lease.connect() as connection:
            yield connection

    @contextmanager
    def alone(self) -> Iterator[Connection]:
        """A transaction outside any lease, during which no instance can start."""
        with self._watching(), self._writer.begin() as connection:
            connection.exec_driver_sql("SET LOCAL lock_timeout = '60s'")
            connection.execute(select(func.pg_advisory_xact_lock(PREPARING, 0)))
            yield connection

    def sever(self) -> None:
        """End every wait for a server that does not answer."""
        for connection in list(self._connections):
            connection.is_severed = True

    def _prepare(self) -> None:
        with self.alone() as connection:
            if (connection.dialect.server_version_info or ()) < (_OLDEST_SERVER,):
                raise InputError(
                    f"{self.name}: is too old. Use PostgreSQL {_OLDEST_SERVER} or later."
                )
            if connection.scalar(func.current_setting("server_encoding")) not in (
                "UTF8",
                "SQL_ASCII",
            ):
                raise InputError(
                    f"{self.name}: cannot hold all text. Create it with ENCODING UTF8."
                )
            tables = set(inspect(connection).get_table_names())
            is_ours = journal_format.name in tables
            if not is_ours and tables & {*metadata.tables, *sharing.tables}:
                raise StoreError("it is some other program's database")
            bring_up_to_date(connection, format_of(connection, self.name) if is_ours else None)
            sharing.create_all(connection)

    def _engine(self, undo: ExitStack, size: int, is_lease: bool = False, **options: Any) -> Engine:
        engine = create_engine(
            _DRIVER,
            creator=partial(self._connect, is_lease),
            pool_size=size,
            max_overflow=0,
            pool_timeout=300,
            **options,
        )
        event.listen(engine, "handle_error", _leave_if_demoted)
        undo.callback(engine.dispose)
        return engine

    def _connect(self, is_lease: bool) -> _Connection:
        keys: Any = self._keys
        connection = _Connection.connect(**keys)
        self._connections.add(connection)
        self._keys = _with_first(keys, connection.info.host, connection.info.port)
        connection.execute(
            f"SET lock_timeout = '{0.5 if is_lease else BUSY_SECONDS}s'; "
            f"SET idle_session_timeout = '{SILENT_SECONDS * is_lease}s'; "
            "SET idle_in_transaction_session_timeout = '30s'; "
            "SET default_transaction_isolation = 'read committed'; "
            "SELECT set_config('synchronous_commit', 'on', false) "
            "WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.commit()
        return connection


def _ping_if_idle(connection: _Connection, *_: object) -> None:
    """The pool replaces one that has died. A ping before every use would slow a takeover."""
    before, connection.taken_at = connection.taken_at, time.monotonic()
    if connection.is_severed or connection.taken_at - before > _IDLE_SECONDS:
        try:
            connection.execute("")
        except psycopg.Error as error:
            raise DisconnectionError from error


def _leave_if_demoted(context: ExceptionContext) -> None:
    """A primary that is made read-only keeps its sessions, and the pool would keep them too."""
    if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True


def _with_first(keys: dict[str, str], host: str, port: int) -> dict[str, str]:
    """The host that answered is tried first, or each connection would wait for a dead one."""
    lists = {key: keys[key].split(",") for key in ("host", "hostaddr", "port") if key in keys}
    hosts = lists.get("host", [])
    ports = own if len(own := lists.get("port", [])) == len(hosts) else [""] * len(hosts)
    same = (at for at, each in enumerate(hosts) if each == host and ports[at] in ("", str(port)))
    at = next(same, 0)
    return keys | {
        key: ",".join(own[at:] + own[:at]) for key, own in lists.items() if len(own) == len(hosts)
    }


def reader_of(url: str) -> tuple[Engine, str]:
    """For a command that reads one moment of the journal, however long it takes; and its name."""
    keys: Any
    keys, name = _keys_and_name(url)
    connect = partial(psycopg.connect, **keys)
    return create_engine(_DRIVER, creator=connect, isolation_level="REPEATABLE READ"), name


def _keys_and_name(url: str) -> tuple[dict[str, str], str]:
    keys = _DEFAULTS | _parsed(url) | {"client_encoding": "utf8"}
    place = ":".join(keys[key] for key in ("host", "port") if key in keys)
    return keys, f"postgresql://{place}/{keys.get('dbname', '')}"


def _parsed(url: str) -> dict[str, str]:
    """No message quotes it, and a password that would be read as part of the host is refused."""
    user = url.partition("://")[2].rpartition("@")[0]
    with suppress(psycopg.Error, UnicodeError):
        if not {*user} & {*"@/?"}:
            return {key: str(value) for key, value in conninfo_to_dict(url).items()}
    raise InputError(
        "--store is not like postgresql://USER@HOST:PORT/DATABASE. Put a password in PGPASSWORD "
        "or PGPASSFILE; or in it, write @ as %40, / as %2F, ? as %3F and % as %25."
    )
