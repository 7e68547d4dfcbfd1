"""One sensor's lab results in the journal, with every change to them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias

from sqlalchemy import Select, bindparam, select

from softsense.common.times import LAST_TIME
from softsense.sensor.lab import LabResult, Standing, Verdict
from softsense.store.database import Database
from softsense.store.schema import DROP_REVISED, lab_changes, lab_results
from softsense.store.writer import Write

Action: TypeAlias = Literal["added", "corrected", "withdrawn"]
IMPORT = "(import)"  # who an imported result is kept under, as of its reporting time
_IDS_AT_ONCE = 10_000
_MINE, _NAMED = lab_results.c.sensor == bindparam("of"), lab_results.c.id == bindparam("name")
_SINCE = lab_results.c.sampled_at >= bindparam("since")
_ALL = select(lab_results).where(_MINE)
_FIND, _DRAWN_AT = _ALL.where(_NAMED), _ALL.where(lab_results.c.sampled_at == bindparam("time"))
_COUNTING = _ALL.where(lab_results.c.standing == "counts", _SINCE)
_REMOVE, _ADD = lab_results.delete().where(_MINE, _NAMED), lab_results.insert()
_ADD_CHANGE = lab_changes.insert()
_JUDGE = lab_results.update().where(_MINE, _NAMED)
_UNJUDGE = lab_results.update().where(_MINE, _SINCE, lab_results.c.verdict.is_not(None))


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

    def find(self, id: str) -> LabRecord | None:
        if not id.isprintable():  # none is, and PostgreSQL would fail on a NUL
            return None
        return next(iter(self._records(_FIND, name=id)), None)

    def drawn_at(self, time: int) -> list[LabRecord]:
        return self._records(_DRAWN_AT, time=time)

    def page(self, offset: int, limit: int, start: int | None, end: int | None) -> list[LabRecord]:
        """Newest sampling time first."""
        time = lab_results.c.sampled_at
        query = _ALL if start is None else _ALL.where(time >= start)
        query = query if end is None else query.where(time <= end)
        order = time.desc(), lab_results.c.id.desc()
        return self._records(query.order_by(*order).offset(offset).limit(limit))

    def drawn_between(self, start: int, end: int) -> list[LabRecord]:
        """Oldest first."""
        time = lab_results.c.sampled_at
        return self._records(_ALL.where(time.between(start, end)).order_by(time, "id"))

    def counting(self, since: int | None) -> list[LabResult]:
        """The results that count, of those sampled at or after `since`."""
        since = -LAST_TIME if since is None else since
        return [*map(_result, self._database.rows(_COUNTING, of=self._sensor, since=since))]

    def writes(self, record: LabRecord, revised_from: int | None) -> list[Write]:
        """Store a record's last change, which revises the estimates after `revised_from`."""
        writes = [
            Write(_REMOVE, [{"of": self._sensor, "name": record.result.id}]),
            Write(_ADD, [self._row(record)]),
            Write(_ADD_CHANGE, [self._change_row(record.changes[-1])]),
        ]
        if revised_from is not None:
            writes.append(Write(DROP_REVISED, [{"of": self._sensor, "after": revised_from}]))
        return writes

    def adding(self, records: Sequence[LabRecord]) -> list[Write]:
        """Store results that are new, with all their changes."""
        results = [self._row(record) for record in records]
        changes = [self._change_row(change) for record in records for change in record.changes]
        return [Write(_ADD, results), Write(_ADD_CHANGE, changes)] if records else []

    def judging(
        self, verdicts: Mapping[str, Verdict | None], since: int | None = None
    ) -> list[Write]:
        """Store verdicts, by id; in place of all those on results drawn `since`, if it is given."""
        new = [{"of": self._sensor, "name": id, "verdict": v} for id, v in verdicts.items()]
        old = [] if since is None else [{"of": self._sensor, "since": since, "verdict": None}]
        return [
            Write(statement, rows) for statement, rows in ((_UNJUDGE, old), (_JUDGE, new)) if rows
        ]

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

    def _records(self, query: Select[Any], **values: Any) -> list[LabRecord]:
        with self._database.read() as connection:
            if not (rows := connection.execute(query, {"of": self._sensor} | values).all()):
                return []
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
