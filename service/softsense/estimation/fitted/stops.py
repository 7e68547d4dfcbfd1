"""A stop, recognised from the tags alone: many are far out at once.

Two failed instruments must not look like one. So it takes three tags, of which two have fallen to
zero, as flows do; or else most of the tags, further out than any way of running would put them.
"""

from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.jit import jit, noinline_kernel

_FAR, _VERY_FAR, _NONSENSE = 4.0, 10.0, 1e4  # deviations of the history
_MANY, _MOST = 0.25, 0.6  # of the tags that are read
_ZERO = 0.1  # of a tag's usual value


class StopRule(NamedTuple):
    columns: Integers
    centres: Vector
    scales: Vector


NO_STOPS = StopRule(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


@noinline_kernel
def looks_stopped(rule: StopRule, readings: Vector, was_stopped: bool) -> bool:
    known = far = very_far = zeros = 0
    for i, column in enumerate(rule.columns):
        distance = abs(readings[column] - rule.centres[i]) / rule.scales[i]
        if distance < _NONSENSE:
            known += 1
            far += distance > _FAR
            very_far += distance > _VERY_FAR
            zeros += distance > _FAR and abs(readings[column]) < _ZERO * abs(rule.centres[i])
    if 2 * known <= len(rule.columns):  # too few are read to say
        return was_stopped
    if known <= 3:
        return far == known and (zeros > 0 or very_far == 3)
    return (far >= max(_MANY * known, 3) and zeros >= 2) or very_far >= _MOST * known


@jit()
def stopped_rows(rule: StopRule, readings: Matrix) -> Flags:
    found = np.zeros(len(readings), np.bool_)
    for k in range(len(readings)):
        found[k] = looks_stopped(rule, readings[k], k > 0 and found[k - 1])
    return found
