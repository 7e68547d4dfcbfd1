"""The resets of one sensor's health, which a rerun must repeat."""

from dataclasses import asdict, dataclass

from sqlalchemy import bindparam, select

from softsense.store.database import Database
from softsense.store.schema import health_resets
from softsense.store.writer import Write

_SINCE = select(health_resets.c.after).where(
    health_resets.c.sensor == bindparam("id"), health_resets.c.after >= bindparam("time")
)


@dataclass(frozen=True, slots=True)
class Reset:
    after: int  # the time of the sample that was the latest
    reset_at: int
    reset_by: str


class ResetLog:
    def __init__(self, database: Database, sensor: int) -> None:
        self._database, self._sensor = database, sensor

    def write(self, reset: Reset) -> Write:
        return Write(health_resets.insert(), [{"sensor": self._sensor, **asdict(reset)}])

    def since(self, time: int) -> set[int]:
        """The times of the samples after which one came."""
        return {row.after for row in self._database.rows(_SINCE, id=self._sensor, time=time)}

    def latest(self, count: int) -> list[Reset]:
        """The newest first."""
        query = select(health_resets).where(health_resets.c.sensor == self._sensor)
        rows = self._database.rows(query.order_by(health_resets.c.number.desc()).limit(count))
        return [Reset(row.after, row.reset_at, row.reset_by) for row in rows]
