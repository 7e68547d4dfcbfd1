"""What is wrong with the lab's own results: wild values, and sampling times that are only rough."""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.offline.fitting.input_selection import LinearFit
from softsense.offline.fitting.lab_history import LabHistory

_MISTYPED = 5  # times the spread of the middle 90 % of the results, past that spread
_ALONE = 3  # times as far from the median as any other result
_WILD, _MOST_WILD = 5.0, 0.02  # deviations; and a share of the results
_TAILS = 6  # the degrees of freedom of the errors, so that no single one decides the timing
_CONVINCING = 3.0  # in log-likelihood


def mistyped(values: Vector) -> tuple[Flags, float]:
    """Those far from all the others, such as by a slipped decimal point; and how far that is.

    A real upset has lesser ones beside it, and must not be taken for a slip of the finger.
    """
    spread = float(np.ptp(np.quantile(values, [0.05, 0.95], method="nearest"))) or math.inf
    distance = np.abs(values - np.median(values))
    wild = distance > (_MISTYPED + 1) * spread
    return wild & (distance > _ALONE * distance[~wild].max()), _MISTYPED * spread


def wild_results(precision: Matrix, z: Vector) -> Flags:
    """Those far from what all the others say. The worst goes first, as it taints its neighbours."""
    Q, wild = precision.copy(), np.zeros(len(z), np.bool_)
    for _ in range(math.ceil(_MOST_WILD * len(z))):
        errors = np.abs(Q @ z)[~wild] / np.sqrt(Q.diagonal()[~wild])
        others = np.sqrt((errors @ errors - errors.max() ** 2) / (len(errors) - 1))
        if errors.max() < _WILD * (1 + 5 / len(errors)) * max(others, 0.5):
            break
        wild[worst := np.flatnonzero(~wild)[errors.argmax()]] = True
        Q -= np.outer(Q[worst], Q[worst]) / Q[worst, worst]
    return wild


def timing_variances(history: LabHistory, linear: LinearFit, time_std: float) -> Vector:
    """For each result: how far the estimate strays over the times when it was perhaps drawn."""
    nodes, weights = hermegauss(6)
    logged, total = history.columns(linear.terms) @ linear.weights, np.zeros(len(history.samples))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        shifted = history.columns(linear.terms, round(node * time_std)) @ linear.weights
        total += weight * (shifted - logged) ** 2
    return total


def likeliest_time_std(
    history: LabHistory, linear: LinearFit, errors: Vector, variances: Vector
) -> int:
    """In samples; 0 unless results that were drawn while the plant moved fast are clearly worse.

    `errors` are the results less what the others say of them, in the unit of `linear.weights`.
    """
    shares = np.geomspace(0.02, 1.5, 25)[:, None]

    def cost(time_std: int) -> float:
        s = shares * variances + (timing_variances(history, linear, time_std) if time_std else 0)
        s *= (_TAILS - 2) / _TAILS
        each = np.log(s) + (_TAILS + 1) * np.log1p(errors**2 / s / _TAILS)
        return float(each.sum(axis=1).min()) / 2 + _CONVINCING * bool(time_std)

    tried = np.round(history.interval * np.geomspace(1 / 128, 1 / 2, 13)).astype(np.int64)
    return min(sorted({0, *tried.tolist()}), key=cost)
