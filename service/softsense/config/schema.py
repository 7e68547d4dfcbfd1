"""What a sensor file says, once it is checked. Durations are microseconds."""

import hashlib
import math
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

from softsense.config.tags import Tag
from softsense.estimation import Belief, LinearModel
from softsense.estimation.contract import Estimator
from softsense.estimation.kalman import Form, KalmanEstimator

Role: TypeAlias = Literal["input", "state", "measurement", "output"]
UNLIMITED = (-math.inf, math.inf)


@dataclass(frozen=True, kw_only=True)
class Signal:
    role: Role
    name: str
    unit: str = ""
    description: str = ""
    nominal: float = 0.0
    lab: bool = False
    tag: Tag | None = None
    column: str | None = None
    range: tuple[float, float] = UNLIMITED
    max_hold: int = 0
    write: Tag | None = None
    write_std: Tag | None = None


@dataclass(frozen=True, kw_only=True)
class OpcUaConfig:
    endpoint: str
    quality_tag: Tag | None
    heartbeat_tag: Tag | None
    accept_uncertain: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorConfig:
    path: Path
    name: str
    description: str
    sample_time: int
    timezone: ZoneInfo | None
    opcua: OpcUaConfig | None
    inputs: tuple[Signal, ...]
    states: tuple[Signal, ...]
    measurements: tuple[Signal, ...]
    outputs: tuple[Signal, ...]
    model: LinearModel  # discrete, in absolute values
    initial: Belief
    form: Form
    window: int
    settle_time: int
    stale_after: int
    warnings: tuple[str, ...]

    @cached_property
    def sampled(self) -> tuple[Signal, ...]:
        """What a sample holds: the inputs, then the online measurements."""
        return self.inputs + tuple(signal for signal in self.measurements if not signal.lab)

    @cached_property
    def labs(self) -> dict[str, int]:
        """Each lab measurement's place among the measurements."""
        return {signal.name: at for at, signal in enumerate(self.measurements) if signal.lab}

    @cached_property
    def estimated(self) -> tuple[Signal, ...]:
        """What an estimate holds, in the estimator's order."""
        return self.states + self.measurements + self.outputs

    @property
    def window_samples(self) -> int:
        return -(-self.window // self.sample_time)

    @property
    def lead(self) -> int:
        """How far past its sample an estimate looks."""
        return self.sample_time if self.form == "predictive" else 0

    @cached_property
    def estimator(self) -> Estimator:
        return KalmanEstimator(self.model, self.initial, self.form)

    @cached_property
    def model_id(self) -> str:
        """Changes when the model, its noise, its signals' names or the sample time do."""
        names = [(signal.role, signal.name, signal.lab) for signal in self.inputs + self.estimated]
        matrices = [getattr(self.model, field.name).tolist() for field in fields(self.model)]
        return digest(self.sample_time, names, matrices)

    @cached_property
    def checkpoint_id(self) -> str:
        """Changes with all that a checkpoint depends on, the journal aside."""
        screening = [(signal.nominal, signal.range, signal.max_hold) for signal in self.sampled]
        start = self.initial.x.tolist(), self.initial.P.tolist()
        return digest(self.model_id, start, screening, self.opcua is None)


def digest(*parts: object) -> str:
    """A short, stable id for plain Python values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]
