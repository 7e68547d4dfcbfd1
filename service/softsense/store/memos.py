"""What each of a sensor's lab routes remembers, so that a restart takes no result again."""

import json
from collections.abc import Collection
from typing import Any

from sqlalchemy import select

from softsense.store.database import Database
from softsense.store.schema import lab_memos
from softsense.store.writer import Write


class Memos:
    def __init__(self, database: Database, sensor: int) -> None:
        self._database, self._sensor = database, sensor

    def starting_with(self, prefix: str) -> dict[str, Any]:
        """By source."""
        query = select(lab_memos).where(
            lab_memos.c.sensor == self._sensor,
            lab_memos.c.source.startswith(prefix, autoescape=True),
        )
        return {row.source: json.loads(row.memo) for row in self._database.rows(query)}

    def keeping(self, source: str, memo: object) -> list[Write]:
        row = {"sensor": self._sensor, "source": source, "memo": json.dumps(memo)}
        return [*self.forgetting([source]), Write(lab_memos.insert(), [row])]

    def forgetting(self, sources: Collection[str]) -> list[Write]:
        mine = lab_memos.c.sensor == self._sensor
        return [Write(lab_memos.delete().where(mine, lab_memos.c.source.in_(sources)))]
