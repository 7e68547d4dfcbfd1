"""Each version of one sensor's file that has run, with its time."""

import json
import math
from dataclasses import asdict, dataclass

from sqlalchemy import bindparam, select

from softsense.config.schema import SensorConfig
from softsense.store.database import Database
from softsense.store.schema import sensor_versions
from softsense.store.writer import Write


@dataclass(frozen=True, slots=True)
class LabSummary:
    unit: str = ""
    std: float = 0.0
    averaged_over: int = 0
    wraps_at: float = 0.0


@dataclass(frozen=True, slots=True)
class Summary:
    """What it takes to judge the sensor's record without its files."""

    challenges: str | None
    timezone: str | None
    labs: dict[str, LabSummary]

    @classmethod
    def of(cls, config: SensorConfig) -> "Summary":
        labs = {
            s.name: LabSummary(
                s.unit, math.sqrt(config.model.R[at, at]), s.averaged_over, s.wraps_at
            )
            for at, s in enumerate(config.measurements)
            if s.lab
        }
        return cls(config.challenges, config.timezone.key if config.timezone else None, labs)

    @classmethod
    def from_json(cls, text: str) -> "Summary":
        keys = json.loads(text)
        return cls(**keys | {"labs": {n: LabSummary(**lab) for n, lab in keys["labs"].items()}})


@dataclass(frozen=True, slots=True)
class Version:
    taken_up_at: int
    after: int | None  # the time of the sample that was the latest
    text_id: str
    model_id: str
    estimate_id: str
    summary: Summary
    is_ramping: bool = False

    @classmethod
    def of(cls, config: SensorConfig, now: int, after: int | None, is_ramping: bool) -> "Version":
        ids = config.text_id, config.model_id, config.estimate_id
        return cls(now, after, *ids, Summary.of(config), is_ramping)

    def is_of(self, config: SensorConfig) -> bool:
        return (self.text_id, self.estimate_id) == (config.text_id, config.estimate_id)

    def estimates_as(self, other: "Version") -> bool:
        mine, theirs = ((v.estimate_id, v.summary.challenges) for v in (self, other))
        return mine == theirs


_ALL = select(*(sensor_versions.c[key] for key in Version.__slots__))
_ALL = _ALL.where(sensor_versions.c.sensor == bindparam("id")).order_by(sensor_versions.c.number)


class VersionLog:
    def __init__(self, database: Database, sensor: int) -> None:
        self._database, self._sensor = database, sensor
        self._mine = sensor_versions.c.sensor == sensor

    def all(self) -> list[Version]:
        """Oldest first."""
        rows = (row._asdict() for row in self._database.rows(_ALL, id=self._sensor))
        return [Version(**{**row, "summary": Summary.from_json(row["summary"])}) for row in rows]

    def text(self, place: int) -> str | None:
        """Of the version at this place in `all`."""
        query = select(sensor_versions.c.text).where(self._mine).order_by(sensor_versions.c.number)
        with self._database.read() as connection:
            text: str | None = connection.scalar(query.offset(place).limit(1))
        return text

    def adding(self, version: Version, text: str) -> list[Write]:
        row = asdict(version) | {"sensor": self._sensor, "text": text}
        row["summary"] = json.dumps(row["summary"])
        return [self.ramp_ended(), Write(sensor_versions.insert(), [row])]

    def ramp_ended(self) -> Write:
        ramping = sensor_versions.update().where(self._mine, sensor_versions.c.is_ramping)
        return Write(ramping.values(is_ramping=False))


def last_change(versions: list[Version]) -> Version | None:
    """The one since which the sensor has estimated as it does now."""
    first = len(versions) - 1
    while first > 0 and versions[first - 1].estimates_as(versions[-1]):
        first -= 1
    return versions[first] if versions else None
