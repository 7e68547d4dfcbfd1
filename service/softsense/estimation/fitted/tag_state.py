"""What the check of the inputs remembers of each tag, and how a change in one is accepted."""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix, Vector

# A tag's verdict. IN_DOUBT is used as it reads: another explains it as well, or too many are off.
TRUSTED, IN_DOUBT, LOST, SUSPECT, DRIFTING = range(5)
# The rows of the state, which has a column for each tag.
(
    MEAN, VERDICT, AGE, READ, EXPECTED, EXPECTED_STD, BEST, BEST_VARIANCE, SLOW, SLOW_VARIANCE,
    EVIDENCE, HAS_RIVAL, JUMPED, ACCEPTED, CLOCK, RESUMES_AT,
) = range(16)  # fmt: skip

AGAINST = -2.0  # the lab's evidence, at which it is against a reading
_BACK = 0.7  # of an accepted shift


class Check(NamedTuple):
    """For each tag. Times are in samples."""

    gate: Vector  # infinite for one that is never accused
    jump: Vector  # the limit on a residual's step
    persistence: Vector  # of a residual, from one sample to the next
    is_needed: Flags  # by the estimate
    covariance: Matrix  # as fitted
    interval: float  # between lab results


def first_state(check: Check, mean: Vector, slow_variance: Vector) -> tuple[Matrix, Matrix]:
    """The tags' state; and their covariance, stacked on room for the precision."""
    state = np.zeros((RESUMES_AT + 1, len(mean)))
    state[[MEAN, BEST, EXPECTED, SLOW]], state[SLOW_VARIANCE], state[VERDICT] = (
        mean,
        slow_variance,
        LOST,
    )
    state[BEST_VARIANCE], state[READ] = check.covariance.diagonal(), math.nan
    return state, np.array([check.covariance, 0 * check.covariance])


def accept(state: Matrix, moments: Matrix, which: Flags, *, may_return: bool) -> None:
    """In place: these tags are right as they now read. If so it `may_return` with no alarm."""
    shift = np.where(which, state[READ] - state[EXPECTED], 0)
    state[[MEAN, ACCEPTED]] += shift
    state[BEST, which] = state[EXPECTED, which] = state[READ, which]
    state[SLOW] += shift * (state[VERDICT] == SUSPECT)
    for row in (VERDICT, AGE, EVIDENCE, BEST_VARIANCE, JUMPED):
        state[row, which] = 0
    if may_return and shift.any():
        moments[0] += np.outer(shift, shift) / 16
        moments[1] = 0


def has_returned(state: Matrix) -> Flags:
    """The tags that are off by about what was accepted of them lately, but the other way."""
    is_back = abs(state[READ] - state[EXPECTED] + state[ACCEPTED]) < _BACK * abs(state[ACCEPTED])
    return np.asarray(is_back & (state[EVIDENCE] > AGAINST))
