"""Raw readings made fit for an estimator: ranges applied, inputs held, and each problem noted.

A fitted sensor replaces its own inputs. It gets NaN for one that cannot be used, and the problem
is then spoken of only if the estimator finds that it matters, or if no tag at all can be used.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softsense.common.times import format_duration
from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.jit import inline_kernel, jit
from softsense.estimation.fitted.stops import NO_STOPS, StopRule, looks_stopped
from softsense.estimation.symbolic.formulas import calculate
from softsense.sensor.dead_time import InputDelays
from softsense.sensor.quality import QUALITY_OF_REASON, Cause, Grades, Quality, Reason

NEVER = -(2**62)  # a sample number further back than any limit reaches

_REASONS = (
    ("input_never_read", "has never been read; its nominal value stands in"),
    ("input_expired", "has had no usable reading for over {max_hold}"),
    ("input_held", "has no usable reading; its last value is held"),
    ("out_of_range", "reads {reading:g}, outside its range of {low:g} to {high:g}"),
    ("measurement_missing", "has no usable reading"),
    ("settling", "is back after being lost; the estimate is settling"),
    ("frozen", "has stood at {last:g} for {frozen_after} or more. Check the instrument"),
    ("unit_down", "says that the unit is down, so the sensor rests and learns nothing"),
    ("settling", "says that the unit runs again; the estimate is settling"),
)
_BITS = [1 << at for at in range(len(_REASONS))]
_NEVER_READ, _EXPIRED, _HELD, _OUTSIDE, _MISSING, _RETURNED, _FROZEN, _DOWN, _RESUMED = _BITS
_DORMANT, _LOOKS_DOWN = 1 << len(_REASONS), 2 << len(_REASONS)
_STOP = Reason(
    "unit_down",
    None,
    "Many tags are far from where the unit runs, so the sensor rests and learns nothing. "
    "If it does run, give a run_condition.",
)
_BAD = sum(
    bit
    for bit, (code, _) in zip(_BITS, _REASONS, strict=True)
    if QUALITY_OF_REASON[code] is Quality.BAD
)


class ScreeningState(NamedTuple):
    """What the past says about the readings."""

    value: Vector  # these three are for each input
    read_at: Integers  # the sample of its last usable reading
    recovered_at: Integers  # the sample at which it last came back from being bad
    last: Vector  # these two are for each screened signal: its last usable reading
    changed_at: Integers
    rest: Integers  # 1 if it is told that the unit is down, 2 if it looks so; and when it last was
    queued: Vector  # the readings that are in a dead time; empty before the first


@dataclass(frozen=True, slots=True)
class Screened:
    """Consecutive grid points."""

    readings: Matrix  # after their dead times, and with the calculated inputs among them
    u: Matrix
    y: Matrix  # a column for every measurement; the lab's are NaN
    quality: Grades  # as far as the readings decide it
    resting: Flags
    unsettled: Flags  # quality is bad, or was so a moment ago
    reason_bits: Integers  # a column for each screened signal
    screening: ScreeningState  # after the last


class ScreeningRules(NamedTuple):
    low: Vector
    high: Vector
    max_hold: Integers
    frozen_after: Integers
    online: Integers  # the place of each online measurement among them all
    settle: int
    condition: int  # its column; -1 if there is none
    above: float
    below: float
    is_replaced: Flags  # these two are for each input
    is_needed: Flags
    tags: Integers  # the inputs that can stand in for each other
    stops: StopRule


class Screen:
    """A sensor's rules for its readings."""

    def __init__(self, config: SensorConfig) -> None:
        self._config, step, when = config, config.sample_time, config.run_condition
        signals = config.screened
        self._read = (
            [at for at, signal in enumerate(signals) if signal.formula is None]
            if config.formulas or config.dead_samples
            else []
        )
        self.delays = InputDelays(config) if config.dead_samples else None
        tags, stops = NO_STOPS.columns, NO_STOPS
        is_replaced, is_needed = np.zeros((2, len(config.inputs)), np.bool_)
        if config.fitted:
            model = config.fitted.model
            tags = model.inputs.tags.columns
            is_replaced[[*tags, *(formula.column for formula in config.formulas)]] = True
            is_needed[tags] = [config.inputs[at].name not in config.witnesses for at in tags]
            if config.finds_stops:
                stops = StopRule(tags, model.inputs.centres[tags], model.inputs.scales[tags])
        self.may_rest = when is not None or len(stops.columns) > 0
        self.rules = ScreeningRules(
            np.array([s.range[0] for s in signals], np.float64),
            np.array([s.range[1] for s in signals], np.float64),
            np.array([s.max_hold // step for s in config.inputs], np.int64),
            np.array([-(-s.frozen_after // step) for s in signals], np.int64),
            config.online,
            config.settle_time // step,
            signals.index(when.signal) if when else -1,
            *((when.above, when.below) if when else (0.0, 0.0)),
            is_replaced,
            is_needed,
            tags,
            stops,
        )

    def start(self) -> ScreeningState:
        """An input that was never read stands at its nominal value."""
        inputs, width = self._config.inputs, len(self._config.screened)
        never = np.full(len(inputs), NEVER)
        nominal = np.array([s.nominal for s in inputs], np.float64)
        return ScreeningState(
            nominal,
            never,
            never,
            np.full(width, np.nan),
            np.full(width, NEVER),
            np.array([0, NEVER]),
            np.zeros(0),
        )

    def usable(self, state: ScreeningState, readings: Matrix) -> Flags:
        """With a column for each screened signal."""
        screened, low, high = self.apply(state, 0, readings, 0), self.rules.low, self.rules.high
        readings = screened.readings
        is_fit = np.isfinite(readings) & (readings >= low) & (readings <= high)
        return np.asarray(is_fit & ~screened.resting[:, None])

    def with_calculated(self, readings: Matrix) -> Matrix:
        """A column for each screened signal, from one for each sampled signal."""
        if not self._config.formulas:
            return np.ascontiguousarray(readings)
        table = self._widened(readings)
        calculate(self._config.formulas, table, self.rules.low, self.rules.high)
        return table

    def acting(self, readings: Matrix, queued: Vector) -> tuple[Matrix, Vector]:
        """Likewise, after the dead times; and the readings that are then in those."""
        if self.delays is None:
            return self.with_calculated(readings), queued
        table = self._widened(readings)
        return table, self.delays.apply(table, queued)

    def _widened(self, readings: Matrix) -> Matrix:
        table = np.empty((len(readings), len(self.rules.low)))
        table[:, self._read] = readings
        return table

    def apply(self, state: ScreeningState, first: int, readings: Matrix, begun_at: int) -> Screened:
        """Screen samples `first` and on, of a run since `begun_at`. A gap is a row of NaN."""
        (readings, queued), p = self.acting(readings, state.queued), len(self._config.measurements)
        after = ScreeningState._make([*(array.copy() for array in state[:-1]), queued])
        return Screened(
            readings, *screen_samples(self.rules, after, first, readings, begun_at, p), after
        )

    def afresh(self, state: ScreeningState) -> ScreeningState:
        """No reading has stood still yet."""
        return state._replace(last=np.full(len(state.last), np.nan))

    def reasons(self, screened: Screened, matters: Flags | None) -> tuple[Reason, ...]:
        """For the last sample's quality. `matters` says which of its replaced inputs do."""
        if not screened.quality[-1] and (matters is None or not matters.any()):
            return ()
        bits = self._spoken(screened.reason_bits[-1:], matters)[0]
        return (_STOP,) * bool((bits & _LOOKS_DOWN).any()) + tuple(
            self._reason(screened, column, code, problem)
            for bit, (code, problem) in zip(_BITS, _REASONS, strict=True)
            for column in (bits & bit).nonzero()[0].tolist()
        )

    def causes(self, reason_bits: Integers, matters: Flags | None) -> Iterator[Cause]:
        """Those reasons, for any rows."""
        bits = self._spoken(reason_bits, matters)
        every = np.bitwise_or.reduce(bits, axis=0)
        yield _STOP.code, None, (bits[:, :1] & _LOOKS_DOWN).sum(axis=1) > 0
        for bit, (code, _) in zip(_BITS, _REASONS, strict=True):
            for column in (every & bit).nonzero()[0].tolist():
                yield code, self._config.screened[column].name, bits[:, column] & bit != 0

    def _spoken(self, bits: Integers, matters: Flags | None) -> Integers:
        if matters is None:
            return bits
        heard = np.zeros_like(bits)
        heard[:, : matters.shape[1]] = matters * (_OUTSIDE | _FROZEN)
        return np.where(bits & _DORMANT, bits & heard, bits)

    def _reason(self, screened: Screened, column: int, code: str, problem: str) -> Reason:
        signal = self._config.screened[column]
        problem = problem.format(
            reading=screened.readings[-1, column],
            last=screened.screening.last[column],
            low=signal.range[0],
            high=signal.range[1],
            max_hold=format_duration(signal.max_hold),
            frozen_after=format_duration(signal.frozen_after),
        )
        return Reason(code, signal.name, f"{signal.name} {problem}.")


@jit()
def screen_samples(
    rules: ScreeningRules,
    state: ScreeningState,
    first: int,
    readings: Matrix,
    begun_at: int,
    p: int,
) -> tuple[Matrix, Matrix, Grades, Flags, Flags, Integers]:
    (count, width), m, c = readings.shape, len(state.value), rules.condition
    u, y = np.empty((count, m)), np.full((count, p), np.nan)
    quality, resting = np.zeros(count, np.int8), np.zeros(count, np.bool_)
    unsettled, reason_bits = np.zeros(count, np.bool_), np.zeros((count, width), np.int64)
    for k in range(count):
        sample, every, bits, heard_at = first + k, 0, reason_bits[k], NEVER
        is_told = c >= 0 and _is_usable(rules, c, readings[k, c])
        if is_told:
            state.rest[0] = not rules.above < readings[k, c] < rules.below
        elif len(rules.stops.columns) and not (c >= 0 and state.rest[0] == 1):
            state.rest[0] = 2 * looks_stopped(rules.stops, readings[k], state.rest[0] > 0)
        elif c < 0:
            state.rest[0] = 0
        for i in rules.tags:
            heard_at = max(heard_at, state.read_at[i])
        if state.rest[0]:  # a unit that is down reads anything, or nothing
            resting[k], state.rest[1], state.last[:] = True, sample, math.nan
            for i in range(m):
                state.read_at[i] = NEVER if state.read_at[i] == NEVER else sample
            if state.rest[0] == 1:
                bits[c] = _DOWN
            else:
                bits[0] = _LOOKS_DOWN
        else:
            for i in range(width):
                bits[i] = _take(rules, state, i, readings[k, i], sample, begun_at, heard_at)
                if m <= i < m + len(rules.online) and not bits[i]:
                    y[k, rules.online[i - m]] = readings[k, i]
        is_blind = True
        for i in rules.tags:
            is_blind &= state.read_at[i] != sample
        for i in range(m):
            u[k, i] = state.value[i]
            if rules.is_replaced[i] and not resting[k]:
                u[k, i] = state.value[i] if state.read_at[i] == sample else math.nan
                is_dormant = bits[i] & ~_RETURNED and not (is_blind and rules.is_needed[i])
                bits[i] |= _DORMANT * bool(is_dormant)
        if c >= 0 and not resting[k] and sample - state.rest[1] <= rules.settle:
            bits[c] |= _RESUMED
        for i in range(width):
            every |= 0 if bits[i] & _DORMANT else bits[i]
        quality[k] = 2 if every & (_BAD | _LOOKS_DOWN) else every != 0
        unsettled[k] = every & (_BAD | _LOOKS_DOWN | _RETURNED | _RESUMED) != 0
    return u, y, quality, resting, unsettled, reason_bits


@inline_kernel
def _is_usable(rules: ScreeningRules, i: int, reading: float) -> bool:
    return math.isfinite(reading) and bool(rules.low[i] <= reading <= rules.high[i])


@inline_kernel
def _take(
    rules: ScreeningRules,
    state: ScreeningState,
    i: int,
    reading: float,
    sample: int,
    begun_at: int,
    heard_at: int,
) -> int:
    """Note one reading of a running unit, and return the bits of its reasons.

    `heard_at` is the last sample at which a fitted sensor could use any of its tags.
    """
    is_input, is_usable, bits = i < len(state.value), _is_usable(rules, i, reading), 0
    if is_usable:
        if reading != state.last[i]:
            state.last[i], state.changed_at[i] = reading, sample
        bits |= _FROZEN * (0 < rules.frozen_after[i] <= sample - state.changed_at[i])
    elif math.isfinite(reading):
        bits |= _OUTSIDE
    elif not is_input:
        bits |= _MISSING
    if not is_input:
        return bits
    is_usable &= not (bits and rules.is_replaced[i])
    if is_usable:
        known_at = state.read_at[i]
        if rules.is_replaced[i]:
            known_at = heard_at if rules.is_needed[i] else sample
        if sample - 1 - known_at > rules.max_hold[i] and sample > begun_at:
            state.recovered_at[i] = sample
        state.value[i], state.read_at[i] = reading, sample
    if sample - state.read_at[i] > rules.max_hold[i]:
        return bits | (_NEVER_READ if state.read_at[i] == NEVER else _EXPIRED)
    if sample - state.recovered_at[i] < rules.settle:
        bits |= _RETURNED
    return bits if is_usable else bits | _HELD
