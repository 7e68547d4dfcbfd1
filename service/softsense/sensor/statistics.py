"""Running statistics of each measurement's innovations, and the alarms that they set off.

They are a few numbers for each measurement, kept in the window's checkpoints. So a replay corrects
them along with the estimate, and a restart loses nothing. They depend on no setting.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.wrapping import turns

LAGS = 5
# A measurement's row. LAST_AT, DUE_FROM and OUTLIER_AT are samples, and LATCHED has alarms' bits.
(
    COUNT, MEAN, NIS, HIGH, LOW, LATCHED, LAST_AT, DUE_FROM, OUTLIER_AT, ERROR, HOLD_ERROR, VALUE,
    PAST,
) = range(13)  # fmt: skip
AUTO = PAST + LAGS
LATELY = AUTO + LAGS  # from -1, if holding the last result has done far worse, to 1
WIDTH = LATELY + 1
LARGE, NOT_WHITE, DRIFT, WORSE, OUTLIER, OVERDUE = (1 << at for at in range(6))

# Each limit is passed by chance less than once in 100,000 readings; the lab's CUSUM, in 25,000.
# An alarm ends only well under its limit, so that it does not flicker.
NIS_LIMIT, NIS_LIMIT_FIXED_GAIN = 2.0, 9.0
WHITENESS_LIMIT = 50.0
CUSUM_LIMIT, CUSUM_LIMIT_LAB = 14.0, 9.0
OUTLIER_LIMIT = 6.0
ARMED_FROM = 200  # readings
LAB_ARMED_FROM, SCORE_ARMED_FROM = 10, 30  # results, of a sensor that has had 200 samples
_WORSE_LIMIT = 2.0  # of the mean squared errors
_LATELY_LIMIT = 0.1
_CLIP = 4.0  # deviations, so that one spike sets off no lasting alarm
_SLACK = 0.5  # deviations: the CUSUM is quickest for a shift of twice this
_MEMORY, _WHITENESS_MEMORY, _SCORE_MEMORY, _LATELY_MEMORY = 50, 100, 30, 6  # readings


class Rules(NamedTuple):
    """For each measurement."""

    is_lab: Flags
    enabled: Integers  # alarms' bits
    overdue_after: Integers  # samples
    nis_limit: float
    settle: int
    periods: Vector  # at which each wraps


class Seen(NamedTuple):
    """A run's innovations, each over its standard deviation; NaN where none was taken."""

    online: Matrix
    failed: Flags
    resting: Flags  # may be empty
    lab_row: Integers
    lab_measurement: Integers
    lab_value: Vector
    lab_variance: Vector
    lab: Matrix  # (2, results): the innovations, and their standard deviations


def blank(measurements: int, sample: int) -> Matrix:
    state = np.zeros((measurements, WIDTH))
    state[:, [LAST_AT, OUTLIER_AT]], state[:, DUE_FROM] = -math.inf, sample
    return state


def widened(state: Matrix) -> Matrix:
    """One that an earlier release stored may lack the last columns."""
    return np.hstack([state, np.zeros((len(state), WIDTH - state.shape[1]))])


@jit(nogil=True, error_model="numpy")
def follow(
    rules: Rules, state: Matrix, seen: Seen, first: int, begun_at: int, reported: int
) -> tuple[Integers, Flags]:
    """Advance `state` in place from sample `first`.

    Returns each measurement's alarms at the last `reported` samples, and whether any is on.
    """
    (count, p), result = seen.online.shape, 0
    alarms, alarmed = np.zeros((reported, p), np.int64), np.zeros(reported, np.bool_)
    for k in range(count):
        sample, is_resting = first + k, len(seen.resting) > 0 and seen.resting[k]
        for i in range(p):
            z = seen.online[k, i]
            if is_resting:
                state[i, DUE_FROM] = sample
            elif not (rules.is_lab[i] or seen.failed[k] or math.isnan(z)):
                _note(state, i, z, sample, CUSUM_LIMIT, rules.nis_limit)
        while result < len(seen.lab_row) and seen.lab_row[result] == k:
            i, z = seen.lab_measurement[result], seen.lab[0, result]
            if not (seen.failed[k] or math.isnan(z)):
                _note(state, i, z, sample, CUSUM_LIMIT_LAB, rules.nis_limit)
                _latch(state, i, OUTLIER, abs(z) > OUTLIER_LIMIT, True)
                error = z * seen.lab[1, result]
                value = seen.lab_value[result]
                value -= turns(value - state[i, VALUE], rules.periods[i])
                _score(state, i, error, value, seen.lab_variance[result])
            result += 1
        row = k - count + reported
        if row >= 0 and not is_resting:
            for i in range(p):
                alarms[row, i] = _alarms(rules, state, i, sample, begun_at)
                alarmed[row] |= alarms[row, i] != 0
    return alarms, alarmed


@jit(inline="always")
def _latch(state: Matrix, i: int, bit: int, is_on: bool, is_off: bool) -> None:
    if is_on or is_off:
        bits = int(state[i, LATCHED])
        state[i, LATCHED] = bits | bit if is_on else bits & ~bit


@jit(inline="always")
def _note(state: Matrix, i: int, z: float, sample: int, cusum: float, nis_limit: float) -> None:
    count = state[i, COUNT] + 1
    state[i, COUNT], state[i, LAST_AT], state[i, DUE_FROM] = count, sample, sample
    if abs(z) > OUTLIER_LIMIT:
        state[i, OUTLIER_AT] = sample
    z = min(max(z, -_CLIP), _CLIP)
    share = 1 / min(count, _MEMORY)
    state[i, MEAN] += share * (z - state[i, MEAN])
    state[i, NIS] = nis = state[i, NIS] + share * (z * z - state[i, NIS])
    # Capped, so that the alarm ends soon after its cause, however long that lasted.
    state[i, HIGH] = high = min(max(state[i, HIGH] + z - _SLACK, 0.0), 1.5 * cusum)
    state[i, LOW] = low = min(max(state[i, LOW] - z - _SLACK, 0.0), 1.5 * cusum)
    newer = z
    for lag in range(LAGS):
        older = state[i, PAST + lag]
        state[i, AUTO + lag] += (z * older - state[i, AUTO + lag]) * (1 / _WHITENESS_MEMORY)
        state[i, PAST + lag], newer = newer, older
    pattern, drift = whiteness(state, i), max(high, low)
    has_enough = count >= ARMED_FROM
    _latch(state, i, LARGE, has_enough and nis > nis_limit, nis < 0.75 * nis_limit)
    _latch(
        state, i, NOT_WHITE, has_enough and pattern > WHITENESS_LIMIT, pattern < WHITENESS_LIMIT / 2
    )
    _latch(state, i, DRIFT, drift > cusum, drift < cusum / 2)


@jit(inline="always")
def whiteness(state: Matrix, i: int) -> float:
    """Box and Pierce's statistic. A pattern far inside the band does no harm, and counts less."""
    total = 0.0
    for lag in range(LAGS):
        total += state[i, AUTO + lag] ** 2
    return float((2 * _WHITENESS_MEMORY - 1) * total / max(state[i, NIS], 1.0) ** 2)


def autocorrelation(row: Vector) -> list[float]:
    filled = 1 - (1 - 1 / _WHITENESS_MEMORY) ** (row[COUNT] - np.arange(1, LAGS + 1))
    return [float(each) for each in np.clip(row[AUTO:LATELY] / filled / row[NIS], -1, 1)]


@jit(inline="always")
def _score(state: Matrix, i: int, error: float, value: float, variance: float) -> None:
    """From the second result on, when there is one to hold. Holding cannot beat the lab's noise."""
    if state[i, COUNT] > 1:
        share = 1 / min(state[i, COUNT] - 1, _SCORE_MEMORY)
        state[i, ERROR] += share * (error**2 - state[i, ERROR])
        state[i, HOLD_ERROR] += share * ((value - state[i, VALUE]) ** 2 - state[i, HOLD_ERROR])
        own, held = min(error**2, 1e300), min((value - state[i, VALUE]) ** 2, 1e300)
        lead = (own - held) / (own + held + 2 * variance + 1e-300)
        state[i, LATELY] += (lead - state[i, LATELY]) / _LATELY_MEMORY
        rival = max(state[i, HOLD_ERROR], 2 * variance)
        if state[i, LATELY] < _LATELY_LIMIT and state[i, ERROR] > _WORSE_LIMIT * rival:
            state[i, ERROR] = rival  # or a few huge errors would outlast a hundred results
        ratio = state[i, ERROR] / rival
        has_enough = state[i, COUNT] >= SCORE_ARMED_FROM
        _latch(state, i, WORSE, has_enough and ratio > _WORSE_LIMIT, ratio < 0.75 * _WORSE_LIMIT)
    state[i, VALUE] = value


@jit(inline="always")
def is_armed(state: Matrix, i: int, is_lab: bool, age: int) -> bool:
    """`age` is how many samples the sensor has had."""
    return bool(age >= ARMED_FROM and state[i, COUNT] >= (LAB_ARMED_FROM if is_lab else ARMED_FROM))


@jit(inline="always")
def _alarms(rules: Rules, state: Matrix, i: int, sample: int, begun_at: int) -> int:
    bits = int(state[i, LATCHED]) * is_armed(state, i, rules.is_lab[i], sample - begun_at + 1)
    bits |= int(state[i, LATCHED]) & OUTLIER  # a result's, until the next
    bits |= OUTLIER * (not rules.is_lab[i] and sample - state[i, OUTLIER_AT] <= rules.settle)
    bits |= OVERDUE * (0 < rules.overdue_after[i] < sample - state[i, DUE_FROM])
    return int(bits & rules.enabled[i])
