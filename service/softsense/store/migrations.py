"""Bringing a journal of an earlier format up to the present one, inside one transaction."""

from sqlalchemy import Connection
from sqlalchemy.schema import CreateColumn

from softsense.store.schema import (
    FORMAT_VERSION,
    journal_format,
    lab_changes,
    lab_results,
    metadata,
)

_ADDED_COLUMNS = {
    2: (lab_results.c.overrule_gate, lab_results.c.verdict, lab_changes.c.overrule_gate),
}


def migrate(connection: Connection, version: int) -> None:
    for later in range(version + 1, FORMAT_VERSION + 1):
        for column in _ADDED_COLUMNS.get(later, ()):
            definition = CreateColumn(column).compile(connection)
            connection.exec_driver_sql(f"ALTER TABLE {column.table.name} ADD COLUMN {definition}")
    metadata.create_all(connection)
    connection.execute(journal_format.update().values(version=FORMAT_VERSION))
