"""One sensor's lab results in the journal, with every change to them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

from sqlalchemy import Select, bindparam, select

from softsense.common.times import LAST_TIME
from softsense.sensor.lab import LabResult, Standing, Verdict
from softsense.store.database import Database
from softsense.store.schema import checkpoints, lab_changes, lab_results, of_history
from softsense.store.writer import Write

Action: TypeAlias = Literal["added", "corrected", "withdrawn"]
IMPORT = "(import)"  # who an imported result is kept under, as of its reporting time
_IDS_AT_ONCE = 10_000
_COUNTING = select(lab_results).where(
    lab_results.c.sensor == bindparam("of"),
    lab_results.c.standing == "counts",
    lab_results.c.sampled_at >= bindparam("since"),
)


@dataclass(frozen=True, slots=True)
class LabChange:
    action: Action
    at: int
    by: str
    result: LabResult  # as the change left it


@dataclass(frozen=True, slots=True)
class LabRecord:
    """A result as it stands, and how it came to."""

    result: LabResult
    standing: Standing
    changes: tuple[LabChange, ...]  # oldest first
    verdict: Verdict | None = None


class LabLog:
    def __init__(self, database: Database, sensor: int) -> None:
        self._database = database
        self._sensor = sensor

    @cached_property
    def _all(self) -> Select[Any]:
        return select(lab_results).where(lab_results.c.sensor == self._sensor)

    def find(self, id: str) -> LabRecord | None:
        if not id.isprintable():  # none is, and PostgreSQL would fail on a NUL
            return None
        return next(iter(self._records(self._all.where(lab_results.c.id == id))), None)

    def drawn_at(self, time: int) -> list[LabRecord]:
        return self._records(self._all.where(lab_results.c.sampled_at == time))

    def page(self, offset: int, limit: int, start: int | None, end: int | None) -> list[LabRecord]:
        """Newest sampling time first."""
        time, query = lab_results.c.sampled_at, self._all
        query = query if start is None else query.where(time >= start)
        query = query if end is None else query.where(time <= end)
        order = time.desc(), lab_results.c.id.desc()
        return self._records(query.order_by(*order).offset(offset).limit(limit))

    def drawn_between(self, start: int, end: int) -> list[LabRecord]:
        """Oldest first."""
        time = lab_results.c.sampled_at
        return self._records(self._all.where(time.between(start, end)).order_by(time, "id"))

    def counting(self, since: int | None) -> list[LabResult]:
        """The results that count, of those sampled at or after `since`."""
        since = -LAST_TIME if since is None else since
        return [*map(_result, self._database.rows(_COUNTING, of=self._sensor, since=since))]

    def writes(self, record: LabRecord, revised_from: int | None) -> list[Write]:
        """Store a record's last change, which revises the estimates after `revised_from`."""
        same = (lab_results.c.sensor == self._sensor) & (lab_results.c.id == record.result.id)
        writes = [
            Write(lab_results.delete().where(same)),
            Write(lab_results.insert(), [self._row(record)]),
            Write(lab_changes.insert(), [self._change_row(record.changes[-1])]),
        ]
        if revised_from is not None:  # finds checkpoints only after the window was made longer
            stale = of_history(self._sensor) & (checkpoints.c.time > revised_from)
            writes.append(Write(checkpoints.delete().where(stale)))
        return writes

    def adding(self, records: Sequence[LabRecord]) -> list[Write]:
        """Store results that are new, with all their changes."""
        results = [self._row(record) for record in records]
        changes = [self._change_row(change) for record in records for change in record.changes]
        both = Write(lab_results.insert(), results), Write(lab_changes.insert(), changes)
        return [*both] if records else []

    def judging(
        self, verdicts: Mapping[str, Verdict | None], since: int | None = None
    ) -> list[Write]:
        """Store verdicts, by id; in place of all those on results drawn `since`, if it is given."""
        if since is None and not verdicts:
            return []
        mine = lab_results.update().where(lab_results.c.sensor == self._sensor)
        writes = [
            Write(mine.where(lab_results.c.id == id).values(verdict=v))
            for id, v in verdicts.items()
        ]
        if since is None:
            return writes
        judged = mine.where(lab_results.c.sampled_at >= since, lab_results.c.verdict.is_not(None))
        return [Write(judged.values(verdict=None)), *writes]

    def forgetting(self, before: int) -> list[Write]:
        """Remove the results that were drawn before a time, with their changes."""
        old = (lab_results.c.sensor == self._sensor) & (lab_results.c.sampled_at < before)
        theirs = lab_changes.c.id.in_(select(lab_results.c.id).where(old))
        return [
            Write(lab_changes.delete().where(lab_changes.c.sensor == self._sensor, theirs)),
            Write(lab_results.delete().where(old)),
        ]

    def _row(self, record: LabRecord) -> dict[str, Any]:
        state = {"standing": record.standing, "verdict": record.verdict}
        return {"sensor": self._sensor} | asdict(record.result) | state

    def _change_row(self, change: LabChange) -> dict[str, Any]:
        when = {"action": change.action, "changed_at": change.at, "changed_by": change.by}
        return {"sensor": self._sensor} | asdict(change.result) | when

    def _records(self, query: Select[Any]) -> list[LabRecord]:
        with self._database.read() as connection:
            rows = connection.execute(query).all()
            changes: dict[str, list[LabChange]] = {row.id: [] for row in rows}
            mine, ids = select(lab_changes).where(lab_changes.c.sensor == self._sensor), [*changes]
            for first in range(0, len(ids), _IDS_AT_ONCE):
                theirs = mine.where(lab_changes.c.id.in_(ids[first : first + _IDS_AT_ONCE]))
                for row in connection.execute(theirs.order_by(lab_changes.c.number)):
                    change = LabChange(row.action, row.changed_at, row.changed_by, _result(row))
                    changes[row.id].append(change)
        return [
            LabRecord(_result(row), row.standing, tuple(changes[row.id]), row.verdict)
            for row in rows
        ]


def _result(row: Any) -> LabResult:
    return LabResult(row.id, row.measurement, row.value, row.sampled_at, row.std, row.overrule_gate)
