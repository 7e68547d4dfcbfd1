"""The stretches of a history that say nothing of how the plant runs: stops, starts, stuck tags."""

from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Vector
from softsense.offline.outliers import fault_codes

_FAR = 6  # robust deviations
_MANY, _MOST = 0.2, 0.5  # of the tags
_FEWEST_REFERENCES = 20
_STUCK_FACTOR, _STUCK_SAMPLES = 10, 10


class Period(NamedTuple):
    start: int
    stop: int
    why: str
    signal: str | None = None


def stretches(flags: Flags) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def find_stops(columns: list[Vector], lab_samples: Integers, count: int) -> Flags:
    """A stop puts many tags far out at once, against where they are when the lab draws samples.

    So may a rare way of running. That is told apart by the lab's going on as usual, unless most
    tags are far out and some have fallen to zero.
    """
    far, known, zeros = (np.zeros(count, np.int32) for _ in range(3))
    for column in columns:
        is_read = np.isfinite(column) & ~fault_codes(column)
        usual = column[lab_samples][is_read[lab_samples]]
        usual = usual if len(usual) >= _FEWEST_REFERENCES else column[is_read]
        if not len(usual):
            continue
        low, middle, high = np.quantile(usual, [0.16, 0.5, 0.84]).tolist()
        if high > low:
            is_far = is_read & (np.abs(column - middle) > _FAR * (high - low) / 2)
            known += is_read
            far += is_far
            zeros += is_far & (np.abs(column) < 0.1 * abs(middle))
    is_odd = far >= np.maximum(_MANY * known, np.where(known > 3, 2, 1))
    rate, stops = len(lab_samples) / count, np.zeros(count, np.bool_)
    is_sampled = is_odd[lab_samples].sum() > max(rate * is_odd.sum() / 2, 2)
    for start, stop in stretches(is_odd):
        rows = slice(start, stop)
        drawn = np.diff(np.searchsorted(lab_samples, [start, stop]))[0]
        has_fallen = (zeros[rows] > 0).mean() > 0.5
        is_whole = (far[rows] >= _MOST * known[rows]).mean() > 0.5
        is_unsampled = rate * (stop - start) >= max(3 * drawn, 3)
        stops[rows] = is_unsampled or (has_fallen and (is_whole or not is_sampled))
    return stops


def with_starts(stops: Flags, interval: float) -> list[Period]:
    """The product is off for a while after the tags are back: a lab interval, or a short stop's
    own length. Stops that follow within that time are one."""
    periods: list[Period] = []
    for start, stop in stretches(stops):
        if periods and start <= periods[-1].stop:
            start = periods[-2].start
            del periods[-2:]
        end = min(stop + round(min(interval, stop - start)), len(stops))
        periods += [Period(start, stop, "stop"), Period(stop, end, "start")]
    return [period for period in periods if period.stop > period.start]


def find_stuck(column: Vector, is_running: Flags) -> list[tuple[int, int]]:
    """Where a tag that moves as a rule stands still ten times as long as it otherwise ever does.

    At zero or at an end of its readings, it is more likely shut or saturated, and so right.
    """
    rows = np.flatnonzero(np.isfinite(column) & is_running)
    values = column[rows]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    if len(starts) < 50:
        return []
    lengths = np.diff(starts, append=len(values))
    is_long = lengths >= max(_STUCK_FACTOR * np.quantile(lengths, 0.98), _STUCK_SAMPLES)
    is_long &= ~np.isin(values[starts], [0, values.min(), values.max()])
    if lengths[is_long].sum() > len(values) / 2:  # a setpoint, which is sometimes ramped
        return []
    ends = starts + lengths - 1
    return list(
        zip(rows[starts[is_long] + 1].tolist(), (rows[ends[is_long]] + 1).tolist(), strict=True)
    )


def covered(periods: list[Period], count: int) -> Flags:
    flags = np.zeros(count, np.bool_)
    for period in periods:
        flags[period.start : period.stop] = True
    return flags
