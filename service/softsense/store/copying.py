"""Bringing a journal from an SQLite file to PostgreSQL."""

from contextlib import closing

from sqlalchemy import func, select

from softsense.common.errors import InputError
from softsense.store.database import StoreError
from softsense.store.opening import is_postgres
from softsense.store.postgres import PostgresDatabase
from softsense.store.schema import (
    checkpoints,
    instances,
    journal_format,
    metadata,
    sample_blocks,
    sensors,
)
from softsense.store.sqlite import SqliteDatabase, path_of

_PAGE, _PAGE_OF_LARGE = 5000, 20  # rows


def copy_journal(location: str, url: str) -> int:
    """All or nothing. Returns the number of rows."""
    if is_postgres(location) or not is_postgres(url):
        raise InputError("Give the SQLite file first, and then postgresql://USER@HOST/DATABASE.")
    if not path_of(location).is_file():
        raise InputError(f"{location}: does not exist. Name the journal's file.")
    count = 0
    with closing(SqliteDatabase(location)) as source, closing(PostgresDatabase(url)) as target:
        try:
            with source.read() as reading, target.alone() as writing:
                if any(
                    writing.execute(select(table).limit(1)).first()
                    for table in (sensors, instances)
                ):
                    raise InputError(
                        f"{target.name}: is in use as a journal. Name an empty database."
                    )
                for table in (t for t in metadata.tables.values() if t is not journal_format):
                    page = _PAGE_OF_LARGE if table in (sample_blocks, checkpoints) else _PAGE
                    for rows in reading.execute(select(table)).mappings().partitions(page):
                        writing.execute(table.insert(), [dict(row) for row in rows])
                        count += len(rows)
                    if (number := table.autoincrement_column) is not None:
                        counter = func.pg_get_serial_sequence(table.name, number.name)
                        writing.execute(select(func.setval(counter, func.max(number))))
        except StoreError as error:
            raise InputError(f"Nothing was copied: {error}. Mend that, and try again.") from None
    return count
