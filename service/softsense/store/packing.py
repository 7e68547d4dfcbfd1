"""What a stored sample's numbers mean, and how a checkpoint is kept as bytes."""

import io
import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any
from zipfile import ZipFile

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation import Belief
from softsense.estimation.core.interface import Checkpoint
from softsense.sensor.screening import Screen, ScreeningState
from softsense.sensor.statistics import widened
from softsense.sensor.window import SensorCheckpoint

_MEMORY = "memory."


@dataclass(frozen=True)
class Layout:
    """The names behind a stored sample's numbers, and the grid that it was taken on."""

    sample_time: int
    lead: int
    sampled: list[str]
    estimated: list[str]
    imported: bool = False  # its estimates are a backtest's, and never went out

    @classmethod
    def of(cls, config: SensorConfig) -> "Layout":
        sampled, estimated = [s.name for s in config.sampled], [s.name for s in config.estimated]
        return cls(config.sample_time, config.lead, sampled, estimated)

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        return cls(**json.loads(text))

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def pack_checkpoint(checkpoint: SensorCheckpoint, config: SensorConfig) -> bytes:
    """With the signals' names, so that the archive can be read without the sensor file."""
    arrays = {
        "states": np.array([signal.name for signal in config.states], dtype=str),
        "x": checkpoint.estimator.belief.x,
        "P": checkpoint.estimator.belief.P,
        "inputs": np.array([signal.name for signal in config.inputs], dtype=str),
        "held": checkpoint.screening.value,
        "read_at": checkpoint.screening.read_at,
        "recovered_at": checkpoint.screening.recovered_at,
        "last": checkpoint.screening.last,
        "changed_at": checkpoint.screening.changed_at,
        "rest": checkpoint.screening.rest,
        "queued": checkpoint.screening.queued,
        "sample_time": np.array(config.sample_time),
        "basis": np.array(config.basis_id),
        "first": np.array(checkpoint.first),
        "failed_at": np.array(checkpoint.failed_at),
    } | {_MEMORY + name: array for name, array in checkpoint.estimator.memory.items()}
    arrays |= {} if checkpoint.health is None else {"health": checkpoint.health}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


@dataclass(frozen=True)
class Saved:
    """A checkpoint, with what it meant to the sensor file of its day."""

    checkpoint: SensorCheckpoint
    time: int
    is_current: bool  # today's file would have made the same
    states: list[str]
    inputs: list[str]
    sample_time: int | None  # an early checkpoint has neither of these
    basis: str


def unpack_saved(
    sample: int, time: int, packed: bytes, config: SensorConfig, *, is_current: bool
) -> Saved:
    with ZipFile(io.BytesIO(packed)) as archive:
        arrays = {name[:-4]: _array(archive.read(name)) for name in archive.namelist()}
    names = arrays["states"].tolist(), arrays["inputs"].tolist()
    step = int(arrays["sample_time"]) if "sample_time" in arrays else None
    basis = str(arrays.get("basis", ""))
    checkpoint = _unpack_checkpoint(sample, arrays, config)
    return Saved(checkpoint, time, is_current, names[0], names[1], step, basis)


def _array(file: bytes) -> Any:
    """Of an .npy file. Reading its header is most of `np.load`'s time, and sensors share them."""
    end = 10 + int.from_bytes(file[8:10], "little")
    shape, is_by_columns, kind = _header(file[8:end])
    order: Any = "F" if is_by_columns else "C"
    return np.ndarray(shape, kind, bytearray(file[end:]), order=order)


@lru_cache(maxsize=1024)
def _header(text: bytes) -> Any:
    shape, is_by_columns, kind = np.lib.format.read_array_header_1_0(io.BytesIO(text))
    if kind.hasobject:
        raise ValueError("it holds objects")
    return shape, is_by_columns, kind


def _unpack_checkpoint(sample: int, arrays: Any, config: SensorConfig) -> SensorCheckpoint:
    """What an early checkpoint lacks starts afresh."""
    memory = {k.removeprefix(_MEMORY): arrays[k] for k in arrays if k.startswith(_MEMORY)}
    later = {
        key: arrays[key] if key in arrays else getattr(Screen(config).start(), key)
        for key in ("last", "changed_at", "rest", "queued")
    }
    return SensorCheckpoint(
        sample=sample,
        estimator=Checkpoint(Belief._computed(arrays["x"], arrays["P"]), memory),
        screening=ScreeningState(
            arrays["held"], arrays["read_at"], arrays["recovered_at"], **later
        ),
        first=int(arrays["first"]),
        failed_at=int(arrays["failed_at"]),
        health=widened(arrays["health"]) if "health" in arrays else None,
    )
