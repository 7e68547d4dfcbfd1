"""A sensor's past as it looks now, and its future."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from softsense.common.errors import InputError, quoted, suggestion
from softsense.estimation import ModelError
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.kernels.wrapping import unwrapped
from softsense.estimation.symbolic.formulas import calculate
from softsense.sensor.dead_time import InputDelays
from softsense.sensor.engine import SoftSensor
from softsense.sensor.estimate import Rows
from softsense.sensor.lab import LabResult, Status, variance_of

_LIMIT_AHEAD = 1000  # samples


def revised_history(
    sensor: SoftSensor, start: int, end: int, max_points: int, *, smoothed: bool
) -> Rows:
    """x(j|j) with today's lab results, or x(j|now), for the window's points in a time range."""
    config, width = sensor.config, len(sensor.config.estimated)
    first, last = 0, -1
    if sensor.has_samples:
        first = max(sensor.grid.at_or_after(start), sensor.oldest)
        last = min(sensor.grid.at_or_before(end), sensor.latest)
    if last < first:
        none = np.zeros(0, dtype=np.int64)
        return Rows(none, np.zeros((0, width)), np.zeros((0, width)), none.astype(np.int8))

    segments, parts = sensor.segments_from(first, None if smoothed else last), []
    for segment in (segment for segment in segments if segment.start.sample <= last):
        run = sensor.run(segment, segment.start.screening, report_all=True, ahead=False)
        parts.append(run.rows(config, sensor.grid))
    rows = Rows.joined(parts)
    if smoothed:
        blocks = [sensor.block(segment) for segment in segments]
        try:
            values, stds = config.estimator.smooth(segments[0].start.estimator, blocks)
        except ModelError as error:
            raise InputError(f"view: {error} This sensor has view=revised.") from None
        rows = replace(rows, values=config.shown(values), stds=stds)
    kept = np.linspace(last, first, min(max_points, last - first + 1))[::-1]
    return rows.take(kept.round().astype(np.int64) - segments[0].start.sample)


def expect(
    sensor: SoftSensor, result: LabResult, without: LabResult | None
) -> tuple[Status, float, float]:
    """A lab result's status, and what it should be as a gate would judge it, or else NaN.

    The standard deviation includes the lab's own noise.
    """
    if sensor.is_too_old(result) or not sensor.has_samples:
        return "too_old" if sensor.is_too_old(result) else "pending", math.nan, math.nan
    config, sample = sensor.config, sensor.grid.nearest(result.sampled_at)
    column = len(config.states) + config.labs[result.measurement]
    if without is not None and not sensor.is_too_old(without):
        sensor = sensor.with_result(None, instead_of=without)[0]
    status: Status = "pending"
    if sample > sensor.latest + _LIMIT_AHEAD:
        return status, math.nan, math.nan
    if sample > sensor.latest:
        values, stds = forecast_signals(sensor, sample - sensor.latest, {})
    else:
        segment, time = sensor.segments_from(sample, sample)[0], sensor.grid.time(sample)
        if segment.resting is not None and segment.resting[sample - segment.start.sample]:
            return "unused", math.nan, math.nan
        rows = revised_history(sensor, time, time, 1, smoothed=False)
        status, values, stds = "applied", rows.values, rows.stds
    if (span := config.estimated[column].averaged_over) > config.sample_time:  # a composite
        end = sensor.grid.time(sample)
        rows = revised_history(sensor, end - span + 1, end, _LIMIT_AHEAD, smoothed=False)
        values, stds = (rows.values, rows.stds) if len(rows.times) else (values, stds)
    else:
        values, stds = values[-1:], stds[-1:]
    std = math.sqrt(stds[:, column].mean() ** 2 + variance_of(config, result))
    series = unwrapped(values[:, column], config.estimated[column].wraps_at)
    return status, float(series.mean()), std


def forecast_signals(
    sensor: SoftSensor, steps: int, inputs: Mapping[str, Sequence[float]]
) -> tuple[Matrix, Matrix]:
    """The signals and their deviations at the next samples; NaN from where a computation fails.

    Entry i of an input acts from i samples after the latest until the next one.
    """
    config, tail = sensor.config, sensor.tail
    columns = {signal.name: column for column, signal in enumerate(config.inputs)}
    now, delays = sensor.estimate().u, InputDelays(config) if config.dead_samples else None
    drive = np.tile(now if delays is None else delays.newest(sensor.queued, now), (steps + 1, 1))
    for name, plan in inputs.items():
        if name not in columns:
            raise InputError(f"inputs: {quoted(name)} is not an input. {suggestion(name, columns)}")
        if config.inputs[columns[name]].formula is not None:
            raise InputError(f"inputs: {name} is calculated. Plan the inputs that it is made of.")
        low, high = config.inputs[columns[name]].range
        if not all(low <= value <= high for value in plan):
            raise InputError(f"inputs.{name}: leaves its range, {low:g} to {high:g}. Keep inside.")
        if plan:
            drive[:, columns[name]] = np.array(plan)[
                np.minimum(np.arange(steps + 1), len(plan) - 1)
            ]
    if config.formulas or delays:
        planned, (lows, highs) = drive.copy(), np.array([s.range for s in config.inputs]).T.copy()
        if delays is None:
            calculate(config.formulas, planned, lows, highs)
        else:
            delays.apply(planned, sensor.queued, now)
        drive = np.where((planned >= lows) & (planned <= highs), planned, now)
    u = np.vstack([tail.u, np.where(config.holds_previous, drive[:-1], drive[1:])])
    last = sensor.block(tail)
    y = np.vstack([last.y, np.full((steps, last.y.shape[1]), np.nan)])
    resting = None if last.resting is None else np.repeat(last.resting, steps + 1)
    block = replace(last, u=u, y=y, drive=drive, resting=resting, planned=steps)
    run = config.estimator.advance(tail.start.estimator, block, report_all=True)
    lost = np.logical_or.accumulate(run.failed)[1:, None]
    return np.where(lost, np.nan, config.shown(run.values[1:])), np.where(
        lost, np.nan, run.stds[1:]
    )
