"""One sensor's part of the journal: its identity, its sequence numbers and its checkpoints."""

from zipfile import BadZipFile

from sqlalchemy import select

from softsense.config.schema import SensorConfig
from softsense.sensor.window import Mark
from softsense.store.database import Database
from softsense.store.lab_log import LabLog
from softsense.store.packing import Layout, pack_mark, unpack_mark
from softsense.store.sample_log import SampleLog
from softsense.store.schema import checkpoints, layouts, sensors
from softsense.store.writer import Write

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
            outdated = checkpoints.c.checkpoint_id != config.checkpoint_id
            connection.execute(checkpoints.delete().where(self._mine, outdated))
        self.samples = SampleLog(database, self._sensor, known | {layout: present}, layout)
        self.lab = LabLog(database, self._sensor)

    def reserve_sequences(self, after: int) -> Write:
        mine = sensors.c.id == self._sensor
        return Write(sensors.update().where(mine).values(sequence_limit=after + SEQUENCE_RESERVE))

    def checkpoint(self, at_or_before: int) -> tuple[Mark, int] | None:
        """The newest checkpoint up to a time, with its own time. One that is damaged is None."""
        query = select(checkpoints).where(self._mine, checkpoints.c.time <= at_or_before)
        with self._database.read() as connection:
            row = connection.execute(query.order_by(checkpoints.c.time.desc()).limit(1)).first()
        try:
            return (unpack_mark(row.sample, row.arrays), row.time) if row else None
        except (BadZipFile, ValueError, EOFError):
            return None

    def keep_checkpoint(self, mark: Mark, time: int) -> list[Write]:
        row = {
            "sensor": self._sensor,
            "time": time,
            "sample": mark.sample,
            "checkpoint_id": self._config.checkpoint_id,
            "arrays": pack_mark(mark, self._config),
        }
        same = checkpoints.delete().where(self._mine, checkpoints.c.time == time)
        return [Write(same), Write(checkpoints.insert(), [row])]
