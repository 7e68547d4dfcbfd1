"""Which database `--store` means."""

from softsense.store.database import Database
from softsense.store.sqlite import SqliteDatabase


def is_postgres(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def open_database(location: str) -> Database:
    if not is_postgres(location):
        return SqliteDatabase(location)
    from softsense.store.postgres import PostgresDatabase  # its driver is slow to import

    return PostgresDatabase(location)
