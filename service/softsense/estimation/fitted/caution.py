"""What a doubt about the inputs, and a place where the plant has not been, do to the band.

With g for the estimate's sensitivity to an input, s for the deviation of a replaced value, and x
for how far the input's terms are outside those of the lab results, the variance grows by

    sum (g s)^2  +  sum (g x / 2)^2

A witness has no g. But if it is far outside and the other tags bear it out, the plant has moved in
a way that the fit has not seen. The furthest such one counts with a share of the results' spread.

Either sum is spoken of only when it is a fair part of the band.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.interface import Caution
from softsense.estimation.core.jit import jit
from softsense.estimation.fitted import tag_state as ts
from softsense.estimation.fitted.ensemble import Ensemble, Learned

MATTERS = 0.75  # of the estimate's standard deviation
_UNKNOWN_SLOPE = 0.5  # outside, as a share of the slope inside
_WITNESS_SLOPE = 0.25  # of the results' spread
_USELESS_SPREAD, _USELESS_STD = 0.7, 2.0  # of the results' spread, and of the healthy deviation
_SENSITIVITY_SHARE = 0.3  # of a new result
_SUSPECT, _REPLACED, _USELESS, _OUTSIDE, _SETTLING, *_ = map(int, Caution)


class Ground(NamedTuple):
    """What a lab measurement knows of where it stands."""

    sensitivity: Vector  # for each input: of the estimate, to a move by its scale
    visited: Matrix  # the least and the greatest of each term
    witnessed: Matrix  # likewise for each input; infinite but for the witnesses


def with_sensitivity(
    ground: Ground, ensemble: Ensemble, learned: Learned, x: Vector, used: Integers, moves: Matrix
) -> Ground:
    """`moves` has the terms' displacements as each of the inputs `used` goes up, and then down.

    It has them for several times after the step, and the largest effect counts: terms that cancel
    in the end may still swing the estimate on the way.
    """
    x = np.append(np.clip(x[:-1], *ground.visited), x[-1])
    X = np.vstack([x, *(x + moves)])
    means = ensemble.predict(learned, X, np.zeros(len(X))).mean
    squares, old = np.zeros(len(ground.sensitivity)), ground.sensitivity**2
    effects = np.square(means[1:] - means[0]).reshape(len(moves), 2, len(used))
    squares[used] = effects.mean(axis=1).max(axis=0)
    new = np.where(np.isnan(old), squares, old + _SENSITIVITY_SHARE * (squares - old))
    return ground._replace(sensitivity=np.sqrt(new))


def with_visit(ground: Ground, x: Vector, z: Vector, unknown: float, error: float) -> Ground:
    """After a result at the terms `x` and the inputs `z`, where the variance had grown by
    `unknown`. If it was missed by `error` more than the band allows, so much stays unknown."""
    left = min(error / math.sqrt(unknown), 0.9) if unknown else 0.0

    def widened(ends: Matrix, place: Vector) -> Matrix:
        reached = place + left * (np.clip(place, *ends) - place)
        return np.array([np.minimum(ends[0], reached), np.maximum(ends[1], reached)])

    return Ground(ground.sensitivity, widened(ground.visited, x[:-1]), widened(ground.witnessed, z))


@jit(nogil=True, error_model="numpy")
def assess(
    ground: Ground,
    sources: Integers,
    X: Matrix,
    z: Matrix,
    std: Matrix,
    doubt: Matrix,
    verdicts: Matrix,
    variance: Vector,
    spread: float,
    cautions: Integers,
) -> Matrix:
    """For each row, the two sums. `cautions` gains bits, with a column for each input."""
    g, (low, high) = ground.sensitivity, ground.visited
    added, outside = np.zeros((2, len(X))), np.empty(len(g))
    for k in range(len(X)):
        outside[:] = 0
        for j, i in enumerate(sources):
            beyond = max(low[j] - X[k, j], X[k, j] - high[j])
            outside[i] = max(outside[i], _UNKNOWN_SLOPE * g[i] * beyond)
        witness, most = 0, 0.0
        for i in range(len(g)):
            beyond = max(ground.witnessed[0, i] - z[k, i], z[k, i] - ground.witnessed[1, i])
            if beyond > most and verdicts[k, i] <= ts.IN_DOUBT:
                witness, most = i, beyond
        if most:
            outside[witness] = _WITNESS_SLOPE * spread * most
        lost = furthest = 0.0
        for i in range(len(g)):
            added[0, k] += (g[i] * std[k, i]) ** 2
            added[1, k] += outside[i] ** 2
            lost += (g[i] * min(std[k, i], 1.0)) ** 2 * (verdicts[k, i] == ts.LOST)
            furthest = max(furthest, outside[i])
        band = math.sqrt(variance[k])
        is_useless = math.sqrt(lost) > max(_USELESS_SPREAD * spread, _USELESS_STD * band)
        for i in range(len(g)):
            verdict = verdicts[k, i]
            if verdict != ts.TRUSTED and g[i] * max(doubt[k, i], std[k, i]) > MATTERS * band:
                cautions[k, i] |= _SUSPECT * (verdict != ts.LOST) | _REPLACED * (verdict >= ts.LOST)
                cautions[k, i] |= _USELESS * (is_useless and verdict == ts.LOST)
            elif g[i] * std[k, i] > MATTERS * band:
                cautions[k, i] |= _SETTLING
            if added[1, k] > variance[k] and outside[i] > furthest / 2:
                cautions[k, i] |= _OUTSIDE
    return added
