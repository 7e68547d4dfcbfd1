"""A journal in an SQLite file, which one process owns."""

import logging
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect

from softsense.common.errors import InputError
from softsense.common.windows import is_on_network, locked_by_any_name
from softsense.store.database import (
    BUSY_SECONDS,
    READERS,
    DamagedError,
    Database,
    StoreError,
    bring_up_to_date,
    format_of,
)
from softsense.store.files import check_whole, is_damage
from softsense.store.schema import FORMAT_VERSION, journal_format

log = logging.getLogger(__name__)

# A tick changes a page for each sensor, and the next ticks change the same ones. So the writer
# keeps them in memory, and a long write-ahead log lets a checkpoint copy each once for many ticks.
_WRITING = (
    "cache_size = -32768",  # KiB
    "wal_autocheckpoint = 8192",  # pages
    f"journal_size_limit = {48 << 20}",  # what is left of the log after a large transaction
)


class SqliteDatabase(Database):
    def __init__(self, location: str) -> None:
        self.path = path_of(location)
        self.name, self.short_name = str(self.path), self.path.name
        self._damage: str | None = None
        with ExitStack() as undo:
            _lock(self.path, undo)
            if is_on_network(self.path):
                log.warning(
                    "%s is on a network share, where SQLite's locks and syncs are not safe. Keep "
                    "the journal on a local disk, or use PostgreSQL.",
                    self.path,
                )
            check_whole(self.path, thoroughly=False)
            self._writer, self._reader = (
                _engine(self.path, 1, *_WRITING),
                _engine(self.path, READERS),
            )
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

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        if self._damage is not None:
            raise DamagedError(self._damage)
        with self._watching(), self._writer.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def free_bytes(self) -> int:
        """With the pages that packing and retention have freed inside the file."""
        query = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
        with self.read() as connection:
            inside: int = connection.exec_driver_sql(query).scalar_one()
        return shutil.disk_usage(self.path.parent).free + inside

    def _failure(self, cause: BaseException | None) -> StoreError:
        """Once damage has shown, nothing more is written, since that could spread it."""
        if not is_damage(cause):
            return super()._failure(cause)
        self._damage = f"{self.path.name} is damaged ({cause}); restore a backup"
        return DamagedError(self._damage)

    def _prepare(self) -> None:
        """Look before changing anything: the file may be somebody else's."""
        with self.read() as connection:
            tables = inspect(connection).get_table_names()
            if tables and journal_format.name not in tables:
                raise StoreError("it is some other program's database")
            version = format_of(connection, self.name) if tables else None
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        if version != FORMAT_VERSION:
            with self.transaction() as connection:
                bring_up_to_date(connection, version)


def path_of(location: str) -> Path:
    name = location.removeprefix("sqlite:///")
    if "://" in name or name in ("", ":memory:"):  # not quoted, since it may hold a password
        raise InputError(
            "--store must name an SQLite file, as a path or as sqlite:///PATH; "
            "or begin with postgresql://."
        )
    path = Path(name).resolve()
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name a file, such as {path / 'softsense.db'}.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: its folder does not exist. Create {path.parent} first.")
    except OSError as error:
        raise InputError(f"{path}: cannot be opened: {error.strerror}. Check the path.") from None
    return path


def _lock(path: Path, undo: ExitStack) -> None:
    """The operating system frees this lock when its process dies, however it dies."""
    lock = FileLock(f"{path}.lock", timeout=0, thread_local=False)
    try:
        undo.enter_context(lock)
        undo.enter_context(locked_by_any_name(path))
    except (Timeout, BlockingIOError):
        raise InputError(
            f"{path}: is in use by another softsense service. "
            "Stop that one first, or name another --store."
        ) from None
    except OSError as error:
        why = str(error.strerror).rstrip(".")
        raise InputError(f"{path}: cannot be locked: {why}. Check its folder.") from None


def _engine(path: Path, connections: int, *pragmas: str) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        # Transactions are begun by hand, since the driver would leave DDL outside them.
        connect_args={"timeout": BUSY_SECONDS, "isolation_level": None},
        pool_size=connections,
        max_overflow=0,
        pool_timeout=300,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        for pragma in ("synchronous = FULL", *pragmas):
            connection.execute(f"PRAGMA {pragma}")

    return engine
