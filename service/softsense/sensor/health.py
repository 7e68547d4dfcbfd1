"""Whether a sensor's readings still agree with its model, in alarms and in statistics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from softsense.common.times import format_duration
from softsense.config.schema import SensorConfig, Signal, periods_of
from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.interface import (
    GATE_MEMORY,
    INNOVATION,
    SET_ASIDE,
    STREAK,
    Block,
    FilterRun,
)
from softsense.sensor import statistics as stat
from softsense.sensor.cautions import CAUTION_ALARMS
from softsense.sensor.quality import Cause, Reason
from softsense.sensor.window import Segment, SensorCheckpoint

_CODES = {
    stat.OUTLIER: "outlier",
    stat.DRIFT: "drift",
    stat.LARGE: "innovations_large",
    stat.NOT_WHITE: "not_white",
    stat.WORSE: "worse_than_hold_last",
    stat.OVERDUE: "lab_overdue",
}
ALARMS = (*_CODES.values(), "frozen", "std_high", *CAUTION_ALARMS)
_NOT_RESTING = np.zeros(0, np.bool_)


@dataclass(frozen=True, slots=True)
class InnovationStats:
    """Of one measurement's recent innovations. A limit is None where its alarm is off."""

    lab: bool
    count: int
    armed: bool
    mean: float | None
    nis: float | None
    nis_limit: float | None
    autocorrelation: list[float] | None
    whiteness: float | None
    whiteness_limit: float | None
    cusum: float  # below 0 if the readings are lower than expected
    cusum_limit: float | None
    set_aside: int
    last_used: int | None  # the sample
    rmse: float | None
    rmse_hold_last: float | None


class Monitor:
    def __init__(self, config: SensorConfig) -> None:
        self._config, step = config, config.sample_time
        enabled = sum(bit for bit, code in _CODES.items() if code not in config.disabled_alarms)
        is_white = config.choice.K is None  # an observer's innovations are not meant to be
        enabled &= ~0 if is_white else ~(stat.NOT_WHITE | stat.DRIFT)
        self.rules = stat.Rules(
            np.array([s.lab for s in config.measurements], np.bool_),
            np.full(len(config.measurements), enabled),
            np.array([-(-s.overdue_after // step) for s in config.measurements], np.int64),
            stat.NIS_LIMIT if is_white else stat.NIS_LIMIT_FIXED_GAIN,
            config.settle_time // step,
            periods_of(config.measurements),
        )
        self._limited = [at for at, s in enumerate(config.estimated) if s.max_std < math.inf]
        self._max_std = np.array([config.estimated[at].max_std for at in self._limited])
        self._patience = np.array([s.gate_patience for s in config.measurements])

    def follow(
        self, segment: Segment, block: Block, filter_run: FilterRun
    ) -> tuple[Matrix, Integers, Flags]:
        """The statistics after a run; the reported samples' alarms; and which of those have any."""
        start, lab, reported = segment.start, block.lab, len(filter_run.values)
        state = self._state(start, is_reset=segment.is_reset).copy()
        resting = _NOT_RESTING if segment.resting is None else segment.resting
        results = lab.row, lab.measurement, lab.value, lab.variance, filter_run.lab_innovations
        seen = stat.Seen(filter_run.normalized_innovations, filter_run.failed, resting, *results)
        alarms, alarmed = stat.follow(self.rules, state, seen, start.sample, start.first, reported)
        if self._limited:
            alarmed |= (filter_run.stds[:, self._limited] > self._max_std).any(axis=1)
        if filter_run.gating is not None:
            alarmed |= filter_run.gating.beyond[-reported:]
            for _, is_aside in self._lab_aside(start, block, filter_run):
                alarmed |= is_aside[-reported:]
        return state, alarms, alarmed

    def causes(
        self, segment: Segment, block: Block, filter_run: FilterRun, alarms: Integers
    ) -> Iterator[Cause]:
        """The reasons for every sample of a run that has reported them all."""
        config, every = self._config, np.bitwise_or.reduce(alarms, axis=0)
        if (gating := filter_run.gating) is not None:
            for at, is_aside in self._lab_aside(segment.start, block, filter_run):
                yield "set_aside", config.measurements[at].name, is_aside
            for at in config.online.tolist() if gating.beyond.any() else ():
                signal, z = config.measurements[at], filter_run.normalized_innovations[:, at]
                yield "set_aside", signal.name, gating.aside[:, at]
                yield "settling", signal.name, np.abs(z) > signal.gate
        for at in every.nonzero()[0].tolist():
            for bit, code in _CODES.items():
                yield code, config.measurements[at].name, alarms[:, at] & bit != 0
        for at in self._limited:
            signal = config.estimated[at]
            yield "std_high", signal.name, filter_run.stds[:, at] > signal.max_std

    def reasons(
        self, end: SensorCheckpoint, alarms: Integers, y: Vector, stds: Vector
    ) -> Iterator[Reason]:
        """For the sample before `end`, which had the readings `y`."""
        config, state = self._config, self._state(end)
        if (gate := end.estimator.memory.get(GATE_MEMORY)) is not None:
            for at in gate[STREAK].nonzero()[0].tolist():
                yield from _gate_reason(config.measurements[at], gate[:, at], y[at])
        for at in alarms.nonzero()[0].tolist():
            signal = config.measurements[at]
            for bit, code in _CODES.items():
                if alarms[at] & bit:
                    yield Reason(code, signal.name, _advice(bit, signal, state[at]))
        for signal, std in ((config.estimated[at], stds[at]) for at in self._limited):
            if std > signal.max_std:
                message = (
                    f"{signal.name} has a standard deviation of {_amount(std, signal)}, over its "
                    f"limit of {_amount(signal.max_std, signal)}. "
                    "Check that its readings and lab results come in."
                )
                yield Reason("std_high", signal.name, message)

    def stats(self, end: SensorCheckpoint, *, is_reset: bool) -> list[InnovationStats]:
        """For each measurement."""
        state, gate = self._state(end, is_reset=is_reset), end.estimator.memory.get(GATE_MEMORY)
        found = []
        for at, signal in enumerate(self._config.measurements):
            row, on = state[at].tolist(), int(self.rules.enabled[at])
            count, nis = int(row[stat.COUNT]), row[stat.NIS]
            has_lags, is_scored = count > stat.LAGS and nis > 0, signal.lab and count > 1
            cusum_limit = stat.CUSUM_LIMIT_LAB if signal.lab else stat.CUSUM_LIMIT
            stats = InnovationStats(
                lab=signal.lab,
                count=count,
                armed=stat.is_armed(state, at, signal.lab, end.sample - end.first),
                mean=row[stat.MEAN] if count else None,
                nis=nis if count else None,
                nis_limit=self.rules.nis_limit if on & stat.LARGE else None,
                autocorrelation=stat.autocorrelation(state[at]) if has_lags else None,
                whiteness=stat.whiteness(state, at) if has_lags else None,
                whiteness_limit=stat.WHITENESS_LIMIT if on & stat.NOT_WHITE else None,
                cusum=max(row[stat.HIGH], -row[stat.LOW], key=abs),
                cusum_limit=cusum_limit if on & stat.DRIFT else None,
                set_aside=0 if gate is None else int(gate[SET_ASIDE, at]),
                last_used=int(row[stat.LAST_AT]) if count else None,
                rmse=math.sqrt(row[stat.ERROR]) if is_scored else None,
                rmse_hold_last=math.sqrt(row[stat.HOLD_ERROR]) if is_scored else None,
            )
            found.append(stats)
        return found

    def _state(self, checkpoint: SensorCheckpoint, *, is_reset: bool = False) -> Matrix:
        if checkpoint.health is None or is_reset:
            return stat.blank(len(self._config.measurements), checkpoint.sample)
        return checkpoint.health

    def _lab_aside(
        self, start: SensorCheckpoint, block: Block, filter_run: FilterRun
    ) -> Iterator[tuple[int, Flags]]:
        """A lab result that is set aside lowers quality until the next one is taken."""
        assert filter_run.gating is not None
        lab, gate = block.lab, start.estimator.memory.get(GATE_MEMORY)
        for at in self._config.labs.values():
            before = gate is not None and 0 < gate[STREAK, at] <= self._patience[at]
            if before or len(lab.row):
                own = lab.measurement == at
                verdicts = np.concatenate([[before], filter_run.gating.lab_aside[own]])
                yield at, verdicts[np.searchsorted(lab.row[own], np.arange(len(block.y)), "right")]


def _amount(number: float, signal: Signal) -> str:
    return f"{number:.3g} {signal.unit}".rstrip()


def _gate_reason(signal: Signal, gate: Vector, reading: float) -> Iterator[Reason]:
    innovation, name = float(gate[INNOVATION]), signal.name
    off = (
        f"{_amount(abs(innovation), signal)} {'above' if innovation > 0 else 'below'} the estimate"
    )
    is_aside = gate[STREAK] <= signal.gate_patience
    if signal.lab and is_aside:
        advice = "Correct or withdraw it; or, if it is right, overrule the gate."
        yield Reason("set_aside", name, f"The last {name} result, {off}, is set aside. {advice}")
    elif not math.isnan(reading) and is_aside:
        advice = "It is taken if it stays there."
        yield Reason("set_aside", name, f"{name} reads {off}, and is set aside. {advice}")
    elif not math.isnan(reading):
        yield Reason("settling", name, f"{name} has stayed {off}, which is now following it.")


def _advice(alarm: int, signal: Signal, row: Vector) -> str:
    name, side = signal.name, "higher" if row[stat.HIGH] > row[stat.LOW] else "lower"
    source = "the lab's method and sampling times" if signal.lab else "the instrument"
    value = "result" if signal.lab else "reading"
    error, held = (_amount(math.sqrt(row[at]), signal) for at in (stat.ERROR, stat.HOLD_ERROR))
    return {
        stat.OUTLIER: f"{name} had a {value} far from the estimate, "
        f"and it was believed. Check {source}."
        + " A gate would set such spikes aside."
        * (signal.gate == math.inf),
        stat.DRIFT: f"{name} keeps coming out {side} than the model expects. "
        f"Check {source}, and look for fouling or a new feed.",
        stat.LARGE: f"{name} strays {math.sqrt(row[stat.NIS]):.1f} times as far as the model "
        f"allows, so the band is too narrow. Check {source}, and tune the noise.",
        stat.NOT_WHITE: f"{name} misses the model in a pattern, not at random. "
        f"Check {source}, and the model's gains and lags.",
        stat.WORSE: f"{name} is missed by {error}, and by {held} if the last result is simply "
        "held. Check the inputs, and refit or tune the model.",
        stat.OVERDUE: f"{name} has no result from the last "
        f"{format_duration(signal.overdue_after)}. Ask the lab, and check how results come in.",
    }[alarm]
