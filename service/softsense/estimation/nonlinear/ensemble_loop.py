"""The ensemble filter's compiled loop, for the samples at which every member has a value."""

import math

import numpy as np

from softsense.estimation.core.arrays import EPS, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.nonlinear import members
from softsense.estimation.nonlinear.compiled_loop import Samples, gather, record, room_for
from softsense.estimation.nonlinear.extended_steps import Rules, Taken
from softsense.estimation.nonlinear.innovations import cholesky, whiten
from softsense.estimation.symbolic.dynamics import TapedModel
from softsense.estimation.symbolic.lanes import evaluate_lanes, step_lanes


@jit(nogil=True, error_model="numpy")
def run_members(
    model: TapedModel,
    rules: Rules,
    noise_root: Matrix,
    widest: Vector,
    data: Samples,
    start: int,
    noises: Matrix,
    prior: Matrix,
    posterior: Matrix,
    signals: Matrix,
    innovations: Matrix,
    of_lab: Matrix,
) -> tuple[int, Matrix, Matrix, float]:
    """Over the samples from `start` that have unit `noises`, up to one that needs more care.

    Returns that sample, the members before it and after the last readings, and the log-likelihood.
    """
    weights, taken, total = np.full(prior.shape[1], 1 / prior.shape[1]), room_for(data), 0.0
    own_variance = np.diag(rules.GQGt)
    for k in range(start, start + len(noises)):
        X, term, noise, m = prior, 0.0, noises[k - start], gather(rules, data, k, taken)
        if m:
            Y = evaluate_lanes(model.plain_reads, X, data.u[k])
            X, term = _corrected(widest, X, Y, weights, taken, m)
        if not (math.isfinite(term) and members.clip(X, rules.low, rules.high)):
            return k, prior, posterior, total
        reported = members.describe(X, evaluate_lanes(model.plain_reads, X, data.u[k]), weights)
        after = step_lanes(model.moves, model.drift, X, data.drive[k])
        if not math.isfinite(reported.sum() + after.sum()):
            return k, prior, posterior, total
        if len(noise):
            members.decorrelate(noise, after, weights, own_variance)
            pushes = np.dot(noise_root, noise)
            for i in range(len(after)):
                for at in range(len(weights)):
                    after[i, at] += pushes[i, at]
        members.clip(after, rules.low, rules.high)
        prior, posterior, total = after, X, total + term
        record(data, k, taken, m, reported, signals, innovations, of_lab)
    return start + len(noises), prior, posterior, total


@jit(error_model="numpy")
def _corrected(
    widest: Vector, X: Matrix, Y: Matrix, weights: Vector, taken: Taken, m: int
) -> tuple[Matrix, float]:
    read, R_root, root = np.empty((m, len(weights))), np.zeros((m, m)), np.empty((m, m))
    for a in range(m):
        for at in range(len(weights)):
            read[a, at] = Y[taken.rows[a], at]
    e, A_y = members.anomalies(read, weights)
    spread = np.dot(A_y, A_y.T)
    for a in range(m):
        e[a], R_root[a, a] = taken.values[a] - e[a], math.sqrt(taken.variances[a])
        spread[a, a] += taken.variances[a]
        if not EPS * abs(e[a]) <= R_root[a, a]:
            return X, math.nan
    if not cholesky(spread, root):
        return X, math.nan
    term = whiten(root, e, np.zeros(m), taken.seen)
    return members.kalman_update(X, A_y, weights, root, R_root, taken.seen[0], widest), term
