"""What the journal needs of a database: a known format, reads, and durable transactions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from sqlalchemy import Connection, Engine, Executable, Row, select
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError, SQLAlchemyError

from softsense.common.errors import InputError
from softsense.store.migrations import migrate
from softsense.store.schema import FORMAT_VERSION, journal_format, metadata

BUSY_SECONDS = 2  # how long to wait for another program's lock
READERS = 12


class StoreError(Exception):
    """The database failed. The transaction, if there was one, changed nothing."""

    @property
    def is_general(self) -> bool:
        """Whether any other transaction would fail too, as when the file is locked or full."""
        cause = self.__cause__
        return cause is None or (
            isinstance(cause, DBAPIError) and not isinstance(cause, IntegrityError | DataError)
        )


class DamagedError(StoreError):
    """The file is not what was written to it."""

    is_general = False


class UnconfirmedError(StoreError):
    """The answer to a commit was lost, so unlike any other it may have taken effect."""


class Database(ABC):
    name: str  # for messages; it holds no password
    short_name: str  # for clients
    is_shared = False  # with other instances
    _reader: Engine
    _undo: ExitStack

    def close(self) -> None:
        self._undo.close()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self._watching(), self._reader.connect() as connection:
            yield connection

    def rows(self, query: Executable, **values: Any) -> Sequence[Row[Any]]:
        """A query that is built once, with parameters, takes a third of the time."""
        with self.read() as connection:
            return connection.execute(query, values).all()

    @abstractmethod
    def transaction(self) -> AbstractContextManager[Connection]:
        """All or nothing, and on disk when the block ends."""

    def free_bytes(self) -> int | None:
        """That it can still grow by; None if its disk cannot be seen from here."""
        return None

    def alone(self) -> AbstractContextManager[Connection]:
        """A transaction for a command, which is no instance of the service."""
        return self.transaction()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except SQLAlchemyError as error:
            raise self._failure(error.orig if isinstance(error, DBAPIError) else error) from error

    def _failure(self, cause: BaseException | None) -> StoreError:
        return StoreError(str(cause).partition("\n")[0].rstrip("."))


def format_of(connection: Connection, name: str) -> int:
    version = connection.scalar(select(journal_format.c.version))
    if version is None or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{name}: has journal format {version}, but this softsense reads up to "
            f"{FORMAT_VERSION}. Upgrade softsense; it was left as it is."
        )
    return int(version)


class Held(Database):
    """Another database, through the one transaction that a command holds open on it."""

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self.name, self.short_name = connection, name, name

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self._watching():
            yield self._connection

    def transaction(self) -> AbstractContextManager[Connection]:
        return self.read()


def bring_up_to_date(connection: Connection, version: int | None) -> None:
    """From no tables at all, if there is no `version`."""
    if version is None:
        metadata.create_all(connection)
        connection.execute(journal_format.insert().values(version=FORMAT_VERSION, probes=0))
    elif version < FORMAT_VERSION:
        migrate(connection, version)
