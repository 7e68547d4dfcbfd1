"""How a fitted sensor's estimate answers its inputs, once they have stood still."""

from collections.abc import Mapping

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.fitted.estimator import FittedEstimator
from softsense.estimation.fitted.gaussian_process import weight_covariances

_STEP = 0.1  # of an input's scale, each way


def steady_values(
    estimator: FittedEstimator, memory: Mapping[str, Matrix], at: int, u: Matrix
) -> Vector:
    """Of measurement `at`, for each row of inputs, before its bounds."""
    standing, X = estimator.trackers[at].standing(memory), estimator.trackers[at].steady_points(u)
    ensemble = estimator.model.labs[at].ensemble
    return ensemble.predict(standing.learned, X, np.full(len(u), standing.age)).mean


def steady_gains(estimator: FittedEstimator, memory: Mapping[str, Matrix], u: Vector) -> Matrix:
    """(measurements, inputs), each with the other inputs held."""
    gains = np.zeros((len(estimator.trackers), len(u)))
    for at, lab in enumerate(estimator.model.labs):
        used = sorted({term.input for term in lab.terms})
        steps = _STEP * estimator.model.inputs.scales[used]
        moves = np.eye(len(u))[used] * steps[:, None]
        above, below = (steady_values(estimator, memory, at, u + side * moves) for side in (1, -1))
        gains[at, used] = (above - below) / (2 * steps)
        for sums in lab.ensemble.signs:  # a gain of zero may round to either side
            term = int(np.abs(sums).argmax())
            gains[at, lab.terms[term].input] *= gains[at, lab.terms[term].input] * sums[term] > 0
    return gains + 0.0


def gain_stds(
    estimator: FittedEstimator, memory: Mapping[str, Matrix], at: int, u: Vector
) -> Vector:
    """For each input, from the best member that has it: a straight one, if there is such."""
    lab, learned = estimator.model.labs[at], estimator.trackers[at].standing(memory).learned
    members, level = lab.ensemble.members, steady_values(estimator, memory, at, u[None])
    stds = np.zeros(len(u))
    for i in np.lexsort([learned.scores[:2].sum(axis=0), [m.prior.curved > 0 for m in members]]):
        _, transform, prior = members[i]
        sums = np.eye(len(u))[[lab.terms[column].input for column in prior.columns]].T
        cross = weight_covariances(prior, learned.posteriors[i], sums)[: len(prior.columns)]
        variances = np.maximum((sums * cross.T).sum(axis=1), 0) * max(learned.calibration, 1)
        stds = np.where(stds, stds, np.sqrt(variances) / transform.derivative(level))
    return np.asarray(stds / estimator.model.inputs.scales)


def mean_delays(estimator: FittedEstimator, memory: Mapping[str, Matrix], u: Vector) -> Matrix:
    """(measurements, inputs), in samples: dead time plus lag, averaged over an input's terms."""
    delays = np.zeros((len(estimator.trackers), len(u)))
    for at, lab in enumerate(estimator.model.labs):
        standing, x = (
            estimator.trackers[at].standing(memory),
            estimator.trackers[at].steady_points(u[None]),
        )
        # Over a whole scale, so that an input which is at its optimum still shows.
        moves = np.eye(len(lab.terms), len(lab.terms) + 1)
        X = np.vstack([x, x + moves, x - moves])
        means = lab.ensemble.predict(standing.learned, X, np.full(len(X), standing.age)).mean
        sizes = np.abs(means[1:] - means[0]).reshape(2, -1).sum(axis=0) + 1e-300
        sources = np.array([term.input for term in lab.terms], dtype=np.int64)
        own = [term.dead_time + term.time_constant for term in lab.terms]
        totals = np.bincount(sources, sizes, len(u))
        delays[at] = np.bincount(sources, sizes * own, len(u)) / np.where(totals, totals, 1)
    return delays
