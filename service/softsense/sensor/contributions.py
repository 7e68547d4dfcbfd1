"""Why an estimate has moved: by each input, by lab results, and by all else.

The sensor's own estimator is run again on what might have been, so this serves for any model.
The lab's part is what is lost without its results. An input's part is what its movement does to
the model alone, with no measurement to correct that.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.common.errors import InputError
from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags, Matrix
from softsense.estimation.core.interface import NO_LAB, Block, Checkpoint
from softsense.estimation.kernels.wrapping import turns
from softsense.sensor.engine import SoftSensor
from softsense.sensor.window import Segment

LIMIT_SECONDS = 20
TOO_LONG = "from: is too far back to work out in reasonable time. Give a later one."
_FADED = 5  # time constants
_MOST_BACK = 20_000  # samples


@dataclass(frozen=True, slots=True)
class Contributions:
    """The parts add up to the change."""

    start: float
    end: float
    inputs: dict[str, float]
    lab: float

    @property
    def change(self) -> float:
        return self.end - self.start

    @property
    def other(self) -> float:
        return self.change - math.fsum([*self.inputs.values(), self.lab])


def contributions(
    sensor: SoftSensor, column: int, first: int, published: float, *, is_same_model: bool
) -> Contributions:
    """Since sample `first` of the window, for which an estimated signal was `published`."""
    config, segments = sensor.config, sensor.segments_from(first)
    is_ahead, now = config.lead > 0, float(sensor.estimate().values[column])
    upto = segments[0].part(segments[0].start, first + 1)
    run = sensor.run(upto, upto.start.screening, report_all=False, ahead=is_ahead)
    checkpoint, unaided = run.end.estimator, float(run.filter_run.values[-1, column])
    revision = unaided - published if is_same_model else 0.0  # by results that came since
    for segment in (segments[0].part(run.end, segments[0].stop), *segments[1:]):
        if len(segment.y):
            block = replace(sensor.block(segment), lab=NO_LAB)
            found = config.estimator.advance(checkpoint, block, report_all=False, ahead=is_ahead)
            checkpoint, unaided = found.checkpoint, float(found.values[-1, column])
    period = float(config.dials.periods[column]) if config.dials else 0.0
    by_lab = now - unaided + revision
    parts = np.nan_to_num(
        [*_of_inputs(sensor, column, first), by_lab - turns(by_lab, period)], posinf=0, neginf=0
    )
    inputs = {signal.name: float(part) for signal, part in zip(config.inputs, parts, strict=False)}
    return Contributions(published, now, inputs, float(parts[-1]))


def look_back(config: SensorConfig) -> int:
    """For how many samples an input's move goes on acting. 0 where that is not known, or is for
    ever, as in a tank's level: then only moves since the start count."""
    if config.fitted:
        reaches = (
            t.dead_time + _FADED * t.time_constant
            for lab in config.fitted.model.labs
            for t in lab.terms
        )
    elif config.terms:
        reaches = (t.dead_time + _FADED * sum(t.time_constants) for t in config.terms.each)
    else:
        return 0 if config.dynamics else _settling(config.model.A, config.model.B)
    return min(math.ceil(max(reaches, default=0)), _MOST_BACK)


def _settling(A: Matrix, B: Matrix) -> int:
    """In samples, to a power of two."""
    power, samples, peak = A, 1, np.abs(B).max(axis=0, initial=0)
    with np.errstate(all="ignore"):
        while samples <= _MOST_BACK:
            left = np.abs(power @ B).max(axis=0, initial=0)
            if (left <= math.exp(-_FADED) * (peak := np.maximum(peak, left))).all():
                return samples if np.isfinite(peak).all() else 0
            power, samples = power @ power, 2 * samples
    return 0


def _of_inputs(sensor: SoftSensor, column: int, first: int) -> list[float]:
    """In a nonlinear model, the mean of an input's effect alone and on top of all the others."""
    config = sensor.config
    change, moved = _open_loop(sensor, column, first)
    is_linear = (config.dynamics is None and config.fitted is None) or moved.sum() < 2
    began, still = time.monotonic(), change(moved & False)
    if (time.monotonic() - began) * moved.sum() * (1 if is_linear else 2) > LIMIT_SECONDS:
        raise InputError(TOO_LONG)
    whole, parts = math.nan if is_linear else change(moved), [0.0] * len(moved)
    for at in np.flatnonzero(moved).tolist():
        alone = np.arange(len(moved)) == at
        parts[at] = change(alone) - still
        if not is_linear:
            parts[at] = (parts[at] + whole - change(moved & ~alone)) / 2
    return parts


def _open_loop(
    sensor: SoftSensor, column: int, first: int
) -> tuple[Callable[[Flags], float], Flags]:
    """The signal's change if only some inputs had moved; and which inputs did."""
    config = sensor.config
    begin = max(first - look_back(config), sensor.settled.sample)
    segments = sensor.segments_from(begin)
    u = np.concatenate([_used(config, s) for s in segments])[begin - segments[0].start.sample :]
    drive = np.where(config.holds_previous, np.concatenate([u[1:], u[-1:]]), u)
    start = _before(sensor, sensor.segments_from(first), first)
    if begin < first:  # the lags start at rest there, and what it had learned by `first` stays
        memory = {key: v for key, v in start.memory.items() if key not in ("lags", "past")}
        start = Checkpoint(start.belief, memory)

    def change(moving: Flags) -> float:
        def value(count: int) -> float:
            own, acting = (np.where(moving, each[:count], u[0]) for each in (u, drive))
            y = np.full((count, len(config.measurements)), np.nan)
            block = Block(own, y, drive=acting, planned=count - 1)
            run = config.estimator.advance(start, block, report_all=False, ahead=config.lead > 0)
            return float(run.values[-1, column])

        return value(len(u)) - value(first - begin + 1)

    return change, np.count_nonzero(u != u[0], axis=0) > 0


def _used(config: SensorConfig, segment: Segment) -> Matrix:
    """A fitted sensor replaces the inputs that it does not trust."""
    if config.fitted is None:
        return segment.u
    inputs, memory = config.fitted.model.inputs, dict(segment.start.estimator.memory)
    memory |= inputs.accepting(memory) if segment.is_reset else {}
    return inputs.run(memory, segment.u, segment.resting).u


def _before(sensor: SoftSensor, segments: Sequence[Segment], sample: int) -> Checkpoint:
    start = segments[0].start
    if start.sample == sample:
        return start.estimator
    part = segments[0].part(start, sample)
    return sensor.run(part, start.screening, report_all=False, ahead=False).end.estimator
