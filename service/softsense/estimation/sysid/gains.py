"""A fitted model's steady gains, and how far the data settle them.

    gain = D + C (I - A)^-1 B

The chosen order can make a gain look certain that the data leave open. So its error also covers
what a freer model says: one of one more order, or a long ARX model, whichever is the surer.
"""

from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix
from softsense.estimation.sysid.pbsid import filled, lagged
from softsense.estimation.sysid.prediction_error import Record, variances
from softsense.estimation.sysid.structures import Candidate

_LONG = 10  # lags


class Gains(NamedTuple):
    values: Matrix
    stds: Matrix


def steady_gains(best: Candidate, richer: Candidate | None, record: Record) -> Gains:
    """`record` is shifted by the delays."""
    own, others = _gains(best, record), [_gains_of_arx(record, best.delays)]
    if richer is not None and np.isfinite(richer.fit.cost):
        others.append(_gains(richer, record))
    doubts = [np.hypot(other.stds, other.values - own.values) for other in others]
    return Gains(own.values, np.fmax(own.stds, np.fmin.reduce(doubts)))


def _gains_of_arx(record: Record, delays: Integers) -> Gains:
    y, u = filled(record.y), record.u
    p, m = y.shape[1], u.shape[1]
    lags = int(np.clip(len(y) // (10 * (p + m)), 1, _LONG))
    direct, past = u[lags:] * (delays == 0), lagged(np.hstack([y, u]), range(1, lags + 1), lags)
    X = np.column_stack([past, direct, np.ones(len(past))])
    inverse = np.linalg.inv(X.T @ X + 1e-9 * len(X) * np.eye(X.shape[1]))
    found = y[lags:].T @ X @ inverse
    e = y[lags:] - X @ found.T
    sums = found[:, : past.shape[1]].reshape(p, lags, -1).sum(axis=1)
    settled = np.linalg.pinv(np.eye(p) - sums[:, :p], rcond=1e-15)
    values = settled @ (sums[:, p:] + found[:, past.shape[1] : -1])
    at_rest = np.tile(np.vstack([values, np.eye(m)]), (lags, 1))
    at_rest = np.vstack([at_rest, np.diag(1.0 * (delays == 0)), np.zeros(m)])
    spreads = np.square(e @ settled.T).mean(axis=0), (inverse @ at_rest * at_rest).sum(axis=0)
    return Gains(values, np.sqrt(np.outer(*spreads)))


def _gains(model: Candidate, record: Record) -> Gains:
    system, n = model.fit.system, model.fit.states.shape[1]
    p, m = len(system) - n, record.u.shape[1]
    settled = np.linalg.pinv(np.eye(n) - system[:n, :n], rcond=1e-15)
    # A gain is left [[A, B], [C, D]] right, less a part with no first derivative.
    left = np.hstack([system[n:, :n] @ settled, np.eye(p)])
    right = np.vstack([settled @ system[:n, n : n + m], np.eye(m), np.zeros((p + 1, m))])
    gradients = np.einsum("ir,cj->ijrc", left, right).reshape(p * m, *system.shape)
    stds = np.sqrt(variances(model.structure, model.fit, record, gradients)) if m else np.zeros(0)
    return Gains(system[n:] @ right, stds.reshape(p, m))
