"""What a sensor file says, once it is checked. Durations are microseconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from softsense.config import ids
from softsense.config.dials import Dials
from softsense.config.fit_choices import FitChoices
from softsense.config.fitted_data import FittedData
from softsense.config.onnx_input import OnnxModel
from softsense.config.session import SessionConfig
from softsense.config.tags import Tag
from softsense.estimation import Belief, LinearModel, start_at_steady_state, start_from_measurements
from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.interface import Estimator, Form
from softsense.estimation.fitted.estimator import FittedModel
from softsense.estimation.initial_state import start_on_model
from softsense.estimation.models.regression_terms import Terms
from softsense.estimation.symbolic.dynamics import Dynamics
from softsense.estimation.symbolic.formulas import Calculation

Role: TypeAlias = Literal[
    "input", "state", "disturbance", "parameter", "measurement", "output", "condition"
]
TimeFormat: TypeAlias = Literal[
    "datetime", "epoch_seconds", "epoch_minutes", "seconds_ago", "minutes_ago", "hours_ago"
]
Start: TypeAlias = Literal["initial", "measurements", "steady_state"]
UNLIMITED = (-math.inf, math.inf)
_VAGUE = 1e4  # makes a variance count for nothing beside that of a reading


@dataclass(frozen=True, kw_only=True)
class LabTags:
    """Where an operator types a lab result. It has either `time` or `button`."""

    value: Tag
    trigger: Tag
    acknowledge: Tag | None
    time: Tag | None
    time_format: TimeFormat
    button: Tag | None
    max_delay: int | None

    @property
    def read(self) -> dict[str, Tag]:
        """The trigger is first, so that no value can be older than it."""
        keys = "trigger", "value", "time", "button"
        return {key: getattr(self, key) for key in keys if getattr(self, key)}


@dataclass(frozen=True, kw_only=True)
class Analyser:
    tag: Tag
    delay: int
    trigger: Tag | None

    @property
    def read(self) -> dict[str, Tag]:
        return ({"trigger": self.trigger} if self.trigger else {}) | {"value": self.tag}


@dataclass(frozen=True, kw_only=True)
class LabFolder:
    path: Path
    date_order: Any
    decimal: Any
    sheet: str | None
    good: tuple[str, ...]
    use_ids: bool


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
    sample_point: tuple[str, ...] = ()  # in lab files
    range: tuple[float, float] = UNLIMITED
    bounds: tuple[float, float] = UNLIMITED
    hold: str = "next"
    max_hold: int = 0
    write: Tag | None = None
    write_std: Tag | None = None
    write_limits: tuple[float, float] = UNLIMITED
    write_max_step: float = math.inf
    write_ramp: int = 0
    gate: float = math.inf
    gate_patience: int = 0
    frozen_after: int = 0  # these two are 0 where the alarm is off
    overdue_after: int = 0
    max_std: float = math.inf
    lab_tags: LabTags | None = None
    analyser: Analyser | None = None
    formula: str | None = None  # of a calculated input
    onnx: OnnxModel | None = None  # which `formula` then only describes
    grade: bool = False  # it says which product is being made
    averaged_over: int = 0
    time_std: int = 0
    dead_time: int = 0
    wraps_at: float = 0.0  # 0 if it does not

    @property
    def lab_routes(self) -> list[LabTags | Analyser]:
        return [route for route in (self.lab_tags, self.analyser) if route]


@dataclass(frozen=True)
class RunCondition:
    """The unit runs while this signal is between the two."""

    signal: Signal
    above: float
    below: float


@dataclass(frozen=True, kw_only=True)
class OpcUaConfig:
    session: SessionConfig
    quality_tag: Tag | None
    heartbeat_tag: Tag | None
    accept_uncertain: bool
    fill_gaps: bool
    line: int = field(compare=False)
    written: tuple[tuple[Tag, str, int], ...] = field(compare=False)  # each with its key and line

    @property
    def endpoint(self) -> str:
        return self.session.endpoint


@dataclass(frozen=True)
class Fitted:
    """A fitted model, in the order of the sensor file; and the data file that it is from."""

    model: FittedModel
    data: FittedData
    path: Path


@dataclass(frozen=True)
class EstimatorChoice:
    type: str
    gain: str
    numerics: str
    start: Start
    K: tuple[tuple[float, ...], ...] | None = None  # an observer's gain; zeros for the open loop
    tuning: tuple[float | None, ...] = ()  # the horizon; alpha, beta and kappa; or members and seed


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorConfig:
    path: Path
    text: str  # with no password
    text_id: str  # changes with the file's text
    name: str
    name_place: str  # the file, line and key that give the name
    description: str
    challenges: str | None  # the sensor whose samples and lab results it takes
    sample_time: int
    timezone: ZoneInfo | None
    opcua: OpcUaConfig | None
    inputs: tuple[Signal, ...]
    states: tuple[Signal, ...]  # then the disturbances, then the estimated parameters
    measurements: tuple[Signal, ...]
    outputs: tuple[Signal, ...]
    model: LinearModel  # discrete, in absolute values; a nonlinear one's at the initial state
    dynamics: Dynamics | None  # of a nonlinear model
    terms: Terms | None  # of a regression, whose `model` has zeros in their places
    fitted: Fitted | None
    formulas: tuple[Calculation, ...]  # of the calculated inputs
    fit: FitChoices
    model_problem: str  # why that cannot be linearised there, in which case only its noise is right
    fingerprint: object  # of its equations
    initial: Belief
    choice: EstimatorChoice
    estimator: Estimator
    form: Form
    window: int
    settle_time: int
    stale_after: int
    retention: int | None
    run_condition: RunCondition | None
    disabled_alarms: frozenset[str]
    lab_folder: LabFolder | None
    warnings: tuple[str, ...]

    @cached_property
    def read_inputs(self) -> tuple[Signal, ...]:
        """Those that are not calculated."""
        return tuple(signal for signal in self.inputs if signal.formula is None)

    @cached_property
    def witnesses(self) -> frozenset[str]:
        """The tags that a fitted sensor reads only to check and replace the others."""
        if self.fitted is None:
            return frozenset()
        tags, when = self.fitted.model.inputs.tags, self.run_condition
        spare = (self.inputs[at] for at in tags.columns[~tags.check.is_needed].tolist())
        return frozenset(signal.name for signal in spare if not (when and signal == when.signal))

    @cached_property
    def needed_inputs(self) -> list[str]:
        """Those that are read, and without which there is no estimate."""
        return [s.name for s in self.read_inputs if s.name not in self.witnesses]

    @property
    def finds_stops(self) -> bool:
        """From its tags, where no run condition tells."""
        return self.fitted is not None and "unit_down" not in self.disabled_alarms

    @cached_property
    def sampled(self) -> tuple[Signal, ...]:
        """What a sample holds: all that is screened, but for the calculated inputs."""
        return self.read_inputs + self.screened[len(self.inputs) :]

    @cached_property
    def screened(self) -> tuple[Signal, ...]:
        """The inputs, the online measurements, and any run condition's own."""
        when = self.run_condition
        own = (when.signal,) if when and when.signal.role == "condition" else ()
        return self.inputs + tuple(signal for signal in self.measurements if not signal.lab) + own

    @property
    def is_polled(self) -> bool:
        """Over OPC UA. Otherwise its samples are pushed, and it writes no tag."""
        return self.opcua is not None

    @property
    def session(self) -> SessionConfig | None:
        return self.opcua.session if self.opcua else None

    @property
    def endpoint(self) -> str | None:
        return self.opcua.endpoint if self.opcua else None

    @property
    def accepts_uncertain(self) -> bool:
        return self.opcua is not None and self.opcua.accept_uncertain

    @property
    def fills_gaps(self) -> bool:
        return self.opcua is not None and self.opcua.fill_gaps

    @property
    def status_tags(self) -> tuple[Tag | None, Tag | None]:
        """For the quality and the heartbeat."""
        return (self.opcua.quality_tag, self.opcua.heartbeat_tag) if self.opcua else (None, None)

    @cached_property
    def written_tags(self) -> tuple[Tag, ...]:
        return tuple(tag for tag, _, _ in self.opcua.written) if self.opcua else ()

    @cached_property
    def online(self) -> Integers:
        """The place of each online measurement among them all."""
        return np.flatnonzero([not signal.lab for signal in self.measurements])

    @cached_property
    def lab_routes(self) -> list[tuple[str, LabTags | Analyser]]:
        """Those through tags, each with its measurement's name."""
        signals = () if self.challenges else self.measurements
        return [(signal.name, route) for signal in signals for route in signal.lab_routes]

    @cached_property
    def main(self) -> int:
        """Which of the estimated signals matters most: one that is written, or else the lab's."""
        ranks = [
            (s.write is None, not s.lab, s.role != "output", s.role == "measurement")
            for s in self.estimated
        ]
        return ranks.index(min(ranks))

    @cached_property
    def labs(self) -> dict[str, int]:
        """Each lab measurement's place among the measurements."""
        return {signal.name: at for at, signal in enumerate(self.measurements) if signal.lab}

    @cached_property
    def estimated(self) -> tuple[Signal, ...]:
        """What an estimate holds, in the estimator's order."""
        return self.states + self.measurements + self.outputs

    @cached_property
    def written(self) -> tuple[tuple[int, Signal], ...]:
        """The estimated signals that have a tag for their value or deviation, with their places."""
        return tuple((at, s) for at, s in enumerate(self.estimated) if s.write or s.write_std)

    @property
    def window_samples(self) -> int:
        return -(-self.window // self.sample_time)

    @property
    def lead(self) -> int:
        """How far past its sample an estimate looks."""
        return self.sample_time if self.form == "predictive" else 0

    @cached_property
    def dead_samples(self) -> int:
        """The longest dead time of an input, with those of the inputs that it is made of."""
        own = np.array([-(-s.dead_time // self.sample_time) for s in self.inputs], np.int64)
        for formula in self.formulas:
            own[formula.column] += own[formula.operands].max(initial=0)
        return int(own.max(initial=0))

    @cached_property
    def warm_up(self) -> int:
        """For so many samples after a start, the estimate rests on a guess that its band omits."""
        return self.estimator.warm_up + self.dead_samples

    @cached_property
    def dials(self) -> Dials | None:
        """None if no reading wraps."""
        if not any(signal.wraps_at for signal in self.measurements):
            return None
        is_own = np.array([signal.role == "state" for signal in self.states])
        return Dials.of(self.measurements, self.model.C * is_own, len(self.estimated))

    def shown(self, values: Matrix) -> Matrix:
        """The estimated signals as they are published."""
        return self.dials.folded(values) if self.dials else values

    @cached_property
    def holds_previous(self) -> Flags:
        """For each input, whether the value read at a sample acted before it and not after."""
        return np.array([signal.hold == "previous" for signal in self.inputs], dtype=np.bool_)

    def first_belief(self, y: Vector, u: Vector) -> Belief:
        """As `start` says, given the first sample."""
        if self.choice.start == "initial":
            return self.initial
        at_rest = self.choice.start == "steady_state"
        start = start_at_steady_state if at_rest else start_from_measurements
        with np.errstate(all="ignore"):  # a wild reading fails in the estimator, where it shows
            if self.dynamics is None:
                belief = start(self.model, self.initial, y, u)
            else:
                bounds = np.array([signal.bounds for signal in self.states]).T
                belief = start_on_model(
                    start, self.dynamics, self.model, self.initial, bounds, y, u
                )
            if at_rest or self.choice.gain == "stationary":
                return belief
            # The filter is about to use these readings itself, and must not count them twice.
            return Belief._computed(belief.x, belief.P + _VAGUE * (belief.P - self.initial.P))

    @cached_property
    def model_id(self) -> str:
        """Changes when the model, its noise, its signals' names or the sample time do."""
        return ids.of_model(self)

    @cached_property
    def basis_id(self) -> str:
        """Changes when a regression's weights and biases come to mean something else."""
        return ids.of_basis(self)

    @cached_property
    def checkpoint_id(self) -> str:
        """Changes with all that a checkpoint depends on, the journal aside."""
        return ids.of_checkpoints(self, is_pushed=not self.is_polled)

    @cached_property
    def estimate_id(self) -> str:
        """Likewise, but not with how the samples come."""
        return ids.of_checkpoints(self, is_pushed=False)

    @cached_property
    def alarms_id(self) -> str:
        """Changes with the alarms' settings, after which the stored checkpoints still stand."""
        return ids.of_alarms(self)


def periods_of(measurements: Sequence[Signal]) -> Vector:
    return np.array([signal.wraps_at for signal in measurements], np.float64)
