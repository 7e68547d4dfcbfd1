"""One sensor's part of the journal: its identity, its sequence numbers and its checkpoints."""

import logging
from collections.abc import Mapping
from typing import Any
from zipfile import BadZipFile

from sqlalchemy import Connection, Select, bindparam, select

from softsense.common.times import LAST_TIME
from softsense.config.schema import SensorConfig
from softsense.sensor.lab import Verdict
from softsense.sensor.window import SensorCheckpoint
from softsense.store.database import Database
from softsense.store.inheritance import inherit
from softsense.store.lab_log import LabLog
from softsense.store.memos import Memos
from softsense.store.packing import Layout, Saved, pack_checkpoint, unpack_saved
from softsense.store.reset_log import ResetLog
from softsense.store.sample_log import Extent, SampleLog, enter_layout, layouts_of
from softsense.store.sample_table import ROW_EVERY, row_bytes
from softsense.store.schema import DROP_REVISED, OF_HISTORY, checkpoints, sensors
from softsense.store.version_log import VersionLog
from softsense.store.writer import Write

log = logging.getLogger(__name__)

# Sequence numbers are reserved ahead, so that publishing one never has to wait for the disk.
# A restart goes on from the end of the reserve, and so repeats none.
SEQUENCE_RESERVE = 1_000_000
_TRIMMED_AT_ONCE = 100_000  # samples
_CHECKPOINT_SAMPLES = 1000  # at least; else one for each window
_NAMED = select(sensors).where(sensors.c.name == bindparam("name"))
_RESERVE = sensors.update().where(sensors.c.id == bindparam("of"))
_MINE = checkpoints.c.sensor == bindparam("of")
_IS_CURRENT = checkpoints.c.checkpoint_id == bindparam("id")
_ANY = select(checkpoints).order_by(checkpoints.c.time.desc()).limit(1)
_ANY = _ANY.where(checkpoints.c.time <= bindparam("last"))
_ANCHOR, _CURRENT = _ANY.where(_MINE), _ANY.where(OF_HISTORY, _IS_CURRENT)
_RECENT = _ANCHOR.where(_IS_CURRENT, checkpoints.c.time > bindparam("after"))
_DROP_AT = checkpoints.delete().where(_MINE, checkpoints.c.time == bindparam("at"))
_DROP_LATER = checkpoints.delete().where(_MINE, checkpoints.c.time > bindparam("after"))
_DROP_EARLIER = checkpoints.delete().where(OF_HISTORY, checkpoints.c.time < bindparam("before"))
_DROP_OUTDATED, _KEEP = _DROP_LATER.where(~_IS_CURRENT), checkpoints.insert()


class Journal:
    """Methods that read wait for the disk. The others return writes for the `Writer`.

    A challenger's `samples`, `lab` and `resets` are its champion's. What it `published` is its own.
    """

    def __init__(self, database: Database, config: SensorConfig) -> None:
        """Enter the sensor, as its file now describes it."""
        self._database = database
        self._config = config
        self.kept_from = -LAST_TIME  # earlier samples may have been trimmed since it was opened
        self.checkpoint_spacing = max(config.window_samples, _CHECKPOINT_SAMPLES)
        self.first_time: int | None = None  # of its samples, when it was last measured
        self._packed_bytes: float | None = None  # of a sample, likewise
        self._checkpoint_bytes = 0
        self._present = present = Layout.of(config)
        with database.transaction() as connection:
            row = _enter(connection, config.name)
            self._sensor: int = row.id
            self.last_sequence: int = row.sequence_limit
            self.reserve_sequences(self.last_sequence).run(connection)
            known = layouts_of(connection, self._sensor)
            self.layout = enter_layout(connection, self._sensor, present, known)
            self.published = self.samples = SampleLog(database, self._sensor, known, present)
            self._source = self._keeper = self._sensor  # of the history, and of the checkpoints
            if config.challenges:
                self._source = _enter(connection, config.challenges).id
                pair = f"{config.name}/{config.challenges}"
                self._keeper = _enter(connection, pair, self._source).id
                known = layouts_of(connection, self._source)
                self.samples = SampleLog(database, self._source, known, present)

        self.lab, self.memos = LabLog(database, self._source), Memos(database, self._source)
        self.resets = ResetLog(database, self._source)
        self.versions = VersionLog(database, self._sensor)
        self.versions_at_entry = self.versions.all()
        before = self.versions_at_entry[-1].summary.challenges if self.versions_at_entry else None
        if before and not config.challenges:
            with database.transaction() as connection:
                inherit(connection, self._sensor, _enter(connection, before).id)

    @property
    def bytes_per_sample(self) -> float:
        """By which it grows. Until some samples are packed, they are taken to halve."""
        row = row_bytes(self._present)
        packed = row / 2 if self._packed_bytes is None else self._packed_bytes + row / ROW_EVERY
        return packed + self._checkpoint_bytes / self.checkpoint_spacing

    def measure(self) -> None:
        extent = self.published.extent()
        self.first_time = extent.first if extent else None
        self._packed_bytes = self.published.table.bytes_per_sample()

    def reserve_sequences(self, after: int) -> Write:
        return Write(_RESERVE, [{"of": self._sensor, "sequence_limit": after + SEQUENCE_RESERVE}])

    def judging(
        self, verdicts: Mapping[str, Verdict | None], since: int | None = None
    ) -> list[Write]:
        """The verdicts that are kept with the lab results are the champion's."""
        return [] if self._config.challenges else self.lab.judging(verdicts, since)

    def checkpoint(self, at_or_before: int) -> Saved | None:
        """The newest of this sensor file's checkpoints up to a time. A damaged one is None.

        It may have been made under another name, before a promotion.
        """
        return self._saved(_CURRENT, of=self._source, last=at_or_before)

    def recent_checkpoint(self, after: int, at_or_before: int) -> Saved | None:
        """Likewise, of its own: a challenger's may be a lab result behind."""
        return self._saved(_RECENT, of=self._keeper, after=after, last=at_or_before)

    def anchor(self, extent: Extent) -> Saved | None:
        """The checkpoint that stands for the history which retention has removed, if any has."""
        return self._saved(_ANCHOR, of=self._source, last=extent.first)

    def drop_outdated(self, extent: Extent) -> Write:
        own = {"of": self._keeper, "id": self._config.checkpoint_id, "after": extent.first}
        return Write(_DROP_OUTDATED, [own])

    def drop_own_checkpoints(self, after: int) -> Write:
        return Write(_DROP_LATER, [{"of": self._keeper, "after": after}])

    def drop_checkpoint(self, time: int) -> Write:
        return Write(_DROP_AT, [{"of": self._keeper, "at": time}])

    def drop_checkpoints(self, after: int) -> Write:
        """Of the sensor and its challengers, as the history has changed."""
        return Write(DROP_REVISED, [{"of": self._source, "after": after}])

    def trimming(self, before: int) -> list[Write]:
        """Remove the oldest stretch of history, up to a checkpoint that is not later than `before`.

        Returns no writes if there is no such stretch.
        """
        if (extent := self.published.extent()) is None:
            return []
        table = self.published.table
        if self._config.challenges:  # its estimates, on which nothing rests
            stop = min(before, extent.first + _TRIMMED_AT_ONCE * extent.first_sample_time)
            return table.trimming(stop) if extent.first < stop else []
        time = checkpoints.c.time
        query = select(time).where(OF_HISTORY, _IS_CURRENT, time > extent.first, time <= before)
        own = {"of": self._source, "id": self._config.checkpoint_id}
        times = self._database.rows(query.order_by(time).limit(10), **own)
        sound = (saved for (at,) in times if (saved := self.checkpoint(at)) and saved.time == at)
        if (anchor := next(sound, None)) is None:
            return []
        self.kept_from = anchor.time
        return [
            *table.trimming(anchor.time),
            Write(_DROP_EARLIER, [{"of": self._source, "before": anchor.time}]),
            *self.keep_checkpoint(anchor.checkpoint, anchor.time),
            *self.lab.forgetting(anchor.time - self._config.sample_time),
        ]

    def _saved(self, query: Select[Any], **values: int) -> Saved | None:
        rows = self._database.rows(query, id=self._config.checkpoint_id, **values)
        if (row := next(iter(rows), None)) is None:
            return None
        self._checkpoint_bytes = len(row.arrays)
        is_current = row.checkpoint_id == self._config.checkpoint_id
        try:
            return unpack_saved(
                row.sample, row.time, row.arrays, self._config, is_current=is_current
            )
        except (BadZipFile, ValueError, EOFError, KeyError, TypeError):
            log.warning("%s: a damaged checkpoint is passed over.", self._config.name)
            return None

    def keep_checkpoint(self, checkpoint: SensorCheckpoint, time: int) -> list[Write]:
        arrays = pack_checkpoint(checkpoint, self._config)
        self._checkpoint_bytes = len(arrays)
        row = {
            "sensor": self._keeper,
            "time": time,
            "sample": checkpoint.sample,
            "checkpoint_id": self._config.checkpoint_id,
            "arrays": arrays,
        }
        return [self.drop_checkpoint(time), Write(_KEEP, [row])]


def _enter(connection: Connection, name: str, source: int | None = None) -> Any:
    """The sensor's row, which is made if need be."""
    if row := connection.execute(_NAMED, {"name": name}).first():
        return row
    new = sensors.insert().values(name=name, sequence_limit=0, source=source)
    return connection.execute(new.returning(sensors)).one()
