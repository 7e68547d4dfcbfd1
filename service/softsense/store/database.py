"""Opening the journal's database: one owner, a known format, and durable transactions."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect, select
from sqlalchemy.exc import DBAPIError, OperationalError, SQLAlchemyError

from softsense.config.errors import InputError
from softsense.store.files import check_whole, is_damage
from softsense.store.migrations import migrate
from softsense.store.schema import FORMAT_VERSION, journal_format, metadata

_BUSY_SECONDS = 2  # how long to wait for another program's lock
_READERS = 12
_KEPT_LOG_BYTES = 8 << 20  # what is left of the write-ahead log after a large transaction


class StoreError(Exception):
    """The database failed. The transaction, if there was one, changed nothing."""

    @property
    def is_general(self) -> bool:
        """Whether any other transaction would fail too, as when the file is locked or full."""
        return isinstance(self.__cause__, OperationalError)


class DamagedError(StoreError):
    """The file is not what was written to it."""


class Database:
    """An SQLite file, which this process owns until `close`."""

    def __init__(self, location: str) -> None:
        self.path = path_of(location)
        self._damage: str | None = None
        with ExitStack() as undo:
            undo.callback(_lock(self.path).release)
            check_whole(self.path, thoroughly=False)
            self._writer, self._reader = _engine(self.path, 1), _engine(self.path, _READERS)
            undo.callback(self._writer.dispose)
            undo.callback(self._reader.dispose)
            try:
                self._prepare()
            except StoreError as error:
                raise InputError(
                    f"{self.path}: cannot be used as a journal: {error}. It was left as it is. "
                    "Check the path and its permissions, restore a backup, or name another file."
                ) from None
            self._undo = undo.pop_all()

    def close(self) -> None:
        self._undo.close()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self._watching(), self._reader.connect() as connection:
            yield connection

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """All or nothing, and on disk when the block ends."""
        if self._damage is not None:
            raise DamagedError(self._damage)
        with self._watching(), self._writer.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Once damage has shown, nothing more is written, since that could spread it."""
        try:
            yield
        except (SQLAlchemyError, sqlite3.Error) as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            if is_damage(cause):
                self._damage = f"{self.path.name} is damaged ({cause}); restore a backup"
                raise DamagedError(self._damage) from error
            raise StoreError(str(cause)) from error

    def _prepare(self) -> None:
        """Look before changing anything: the file may be somebody else's."""
        with self.read() as connection:
            tables = inspect(connection).get_table_names()
            if tables and journal_format.name not in tables:
                raise StoreError("it is some other program's database")
            version = connection.scalar(select(journal_format.c.version)) if tables else None
            if tables and version not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{self.path}: has journal format {version}, but this softsense reads up to "
                    f"{FORMAT_VERSION}. Upgrade softsense; the file was left as it is."
                )
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        if not tables:
            with self.transaction() as connection:
                metadata.create_all(connection)
                connection.execute(journal_format.insert().values(version=FORMAT_VERSION, probes=0))
        elif version is not None and version < FORMAT_VERSION:
            with self.transaction() as connection:
                migrate(connection, version)


def path_of(location: str) -> Path:
    name = location.removeprefix("sqlite:///")
    if "://" in name or name in ("", ":memory:"):  # not quoted, since it may hold a password
        raise InputError("--store must name an SQLite file, as a path or as sqlite:///PATH.")
    path = Path(name).resolve()
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name a file, such as {path / 'softsense.db'}.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: its folder does not exist. Create {path.parent} first.")
    except OSError as error:
        raise InputError(f"{path}: cannot be opened: {error.strerror}. Check the path.") from None
    return path


def _lock(path: Path) -> FileLock:
    """The operating system frees this lock when its process dies, however it dies."""
    lock = FileLock(f"{path}.lock", timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path}: is in use by another softsense service. "
            "Stop that one, or give this one its own --store."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be locked: {error.strerror}. Check its folder.") from None
    return lock


def _engine(path: Path, connections: int) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        # Transactions are begun by hand, since the driver would leave DDL outside them.
        connect_args={"timeout": _BUSY_SECONDS, "isolation_level": None},
        pool_size=connections,
        max_overflow=0,
        pool_timeout=300,
    )

    @event.listens_for(engine, "connect")
    def sync_each_commit(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {_KEPT_LOG_BYTES}")

    return engine
