"""One sensor's part of the journal: its identity, its sequence numbers and its checkpoints."""

import logging
from zipfile import BadZipFile

from sqlalchemy import ColumnElement, select

from softsense.config.schema import SensorConfig
from softsense.sensor.window import SensorCheckpoint
from softsense.store.database import Database
from softsense.store.lab_log import LabLog
from softsense.store.memos import Memos
from softsense.store.packing import Layout, Saved, pack_checkpoint, unpack_saved
from softsense.store.reset_log import ResetLog
from softsense.store.sample_log import Extent, SampleLog
from softsense.store.schema import checkpoints, layouts, samples, sensors
from softsense.store.writer import Write

log = logging.getLogger(__name__)

# Sequence numbers are reserved ahead, so that publishing one never has to wait for the disk.
# A restart goes on from the end of the reserve, and so repeats none.
SEQUENCE_RESERVE = 1_000_000


class Journal:
    """Methods that read wait for the disk. The others return writes for the `Writer`."""

    def __init__(self, database: Database, config: SensorConfig) -> None:
        """Enter the sensor, as its file now describes it."""
        self._database = database
        self._config = config
        present = Layout.of(config)
        with database.transaction() as connection:
            row = connection.execute(select(sensors).where(sensors.c.name == config.name)).first()
            if row is None:
                new = sensors.insert().values(name=config.name, sequence_limit=0)
                row = connection.execute(new.returning(sensors)).one()
            self._sensor: int = row.id
            self.last_sequence: int = row.sequence_limit
            connection.execute(self.reserve_sequences(self.last_sequence).statement)

            known = {
                row.id: Layout.from_json(row.definition)
                for row in connection.execute(
                    select(layouts).where(layouts.c.sensor == self._sensor)
                )
            }
            layout = next((id for id, other in known.items() if other == present), None)
            if layout is None:
                new = layouts.insert().values(sensor=self._sensor, definition=present.to_json())
                layout = connection.execute(new.returning(layouts.c.id)).scalar_one()

        self._mine = checkpoints.c.sensor == self._sensor
        self.samples = SampleLog(database, self._sensor, known | {layout: present}, layout)
        self.lab, self.memos = LabLog(database, self._sensor), Memos(database, self._sensor)
        self.resets = ResetLog(database, self._sensor)

    def reserve_sequences(self, after: int) -> Write:
        mine = sensors.c.id == self._sensor
        return Write(sensors.update().where(mine).values(sequence_limit=after + SEQUENCE_RESERVE))

    def checkpoint(self, at_or_before: int) -> Saved | None:
        """The newest of this sensor file's checkpoints up to a time. A damaged one is None."""
        is_current = checkpoints.c.checkpoint_id == self._config.checkpoint_id
        return self._newest(is_current & (checkpoints.c.time <= at_or_before))

    def anchor(self, extent: Extent) -> Saved | None:
        """The checkpoint that stands for the history which retention has removed, if any has."""
        return self._newest(checkpoints.c.time <= extent.first)

    def drop_outdated(self, extent: Extent) -> Write:
        outdated = checkpoints.c.checkpoint_id != self._config.checkpoint_id
        later = checkpoints.c.time > extent.first
        return Write(checkpoints.delete().where(self._mine, outdated, later))

    def trimming(self, before: int) -> list[Write]:
        """Remove the oldest stretch of history, up to a checkpoint that is not later than `before`.

        Returns no writes if there is no such stretch.
        """
        if (extent := self.samples.extent()) is None:
            return []
        query = select(checkpoints.c.time).where(
            self._mine, checkpoints.c.time > extent.first, checkpoints.c.time <= before
        )
        with self._database.read() as connection:
            times = connection.scalars(query.order_by(checkpoints.c.time).limit(10)).all()
        sound = (time for time in times if (saved := self.checkpoint(time)) and saved.time == time)
        if (time := next(sound, None)) is None:
            return []
        return [
            Write(samples.delete().where(samples.c.sensor == self._sensor, samples.c.time < time)),
            Write(checkpoints.delete().where(self._mine, checkpoints.c.time < time)),
            *self.lab.forgetting(time - self._config.sample_time),
        ]

    def _newest(self, chosen: ColumnElement[bool]) -> Saved | None:
        query = select(checkpoints).where(self._mine, chosen).order_by(checkpoints.c.time.desc())
        with self._database.read() as connection:
            row = connection.execute(query.limit(1)).first()
        if row is None:
            return None
        is_current = row.checkpoint_id == self._config.checkpoint_id
        try:
            return unpack_saved(
                row.sample, row.time, row.arrays, self._config, is_current=is_current
            )
        except (BadZipFile, ValueError, EOFError, KeyError):
            log.warning("%s: a damaged checkpoint is passed over.", self._config.name)
            return None

    def keep_checkpoint(self, checkpoint: SensorCheckpoint, time: int) -> list[Write]:
        row = {
            "sensor": self._sensor,
            "time": time,
            "sample": checkpoint.sample,
            "checkpoint_id": self._config.checkpoint_id,
            "arrays": pack_checkpoint(checkpoint, self._config),
        }
        same = checkpoints.delete().where(self._mine, checkpoints.c.time == time)
        return [Write(same), Write(checkpoints.insert(), [row])]
