"""The marginal likelihood of a regression with drift, and the variances that maximise it.

    y = X w + AR(1) bias + random walk + noise,    w ~ N(0, diag(prior))

A Kalman filter whitens the biases out of y and of X, at a cost that is linear in the results.
What is left is a ridge regression, with W and z for the whitened X and y:

    P = (W' W + 1 / prior)^-1,    w = P W' z
    cost = (log det of the biases' and noise's covariance + |z - W w|^2 + w' w / prior
            + log det(prior / P)) / 2

The results have variance 1, and time counts their usual gap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve
from scipy.optimize import minimize

from softsense.estimation.core.arrays import EPS, Matrix, Vector
from softsense.estimation.core.jit import jit


class Hyperparameters(NamedTuple):
    """Each is a logarithm."""

    noise: float  # its variance
    ar1_bias: float  # its variance
    time_constant: float  # of that bias
    random_walk: float  # what it gains in variance per unit of time

    @property
    def short_term_variance(self) -> float:
        return float(np.exp([self.noise, self.ar1_bias]).sum())


STARTS = Hyperparameters(-1, -1, 1, -4), Hyperparameters(-3, -3, 1, -1)
_BOUNDS = [(-20, 2), (-20, 3), (-2, 6), (-24, 2)]
_PRIOR_BOUNDS = (-16, 6)
# Sparse results hardly tell the three sources of error apart. These weak priors, on the AR(1)
# variance against the noise's, on its time constant, and on the random walk against the noise,
# keep each from being set to nothing.
_TIES = np.array([[-1.0, 1, 0, 0], [0, 0, 1, 0], [-1, 0, 0, 1]])
_TIE_MEANS, _TIE_STDS = np.array([0.0, 1, -4]), np.array([2.0, 1.5, 3])
_UNKNOWN_LEVEL = 100.0  # the variance of the random walk at the start
_STEP = 1e-6


class Results(NamedTuple):
    y: Vector
    gaps: Vector  # the time since the result before
    excess: Vector  # each one's extra variance, against that of the noise and the AR(1) bias


@dataclass(frozen=True)
class MarginalLikelihoodFit:
    cost: float  # minus the log of the evidence, with the priors
    hyperparameters: Hyperparameters
    scales: Vector  # the log of each group's prior variance
    prior: Vector
    w: Vector
    P: Matrix


def whiten(X: Matrix, results: Results, hyperparameters: ArrayLike) -> tuple[Matrix, float]:
    """And the log-determinant of the covariance that was taken out."""
    noise, ar1_bias, time_constant, random_walk = np.exp(hyperparameters).tolist()
    own = noise + results.excess * (noise + ar1_bias)
    return _whiten(np.ascontiguousarray(X), results.gaps, own, ar1_bias, time_constant, random_walk)


def maximise(
    X: Matrix,
    results: Results,
    members: Matrix,
    hyperparameters: Hyperparameters,
    scales: Vector,
    rounds: int,
) -> MarginalLikelihoodFit:
    """A weight's prior variance is the sum of those of the groups that it is a member of."""
    both, p = np.column_stack([X, results.y]), X.shape[1]
    best: list[MarginalLikelihoodFit] = []

    def cost(point: Vector) -> tuple[float, Vector]:
        hyperparameters, prior = point[:4], members @ np.exp(point[4:])
        W, log_det = whiten(both, results, hyperparameters)
        G, root = W.T @ W, np.sqrt(prior)
        scaled = root[:, None] * G[:p, :p] * root
        L = np.linalg.cholesky(scaled + np.eye(p) * (1 + 64 * EPS * scaled.trace()))  # its rounding
        kept = cho_solve((L, True), np.eye(p)) if p else L
        P = root[:, None] * kept * root
        w = P @ G[:p, p]
        e = W[:, p] - W[:, :p] @ w
        ties = (_TIES @ hyperparameters - _TIE_MEANS) / _TIE_STDS
        total = (log_det + e @ e + w @ (w / prior) + ties @ ties) / 2 + np.log(L.diagonal()).sum()
        if not best or total < best[0].cost:
            best[:] = [
                MarginalLikelihoodFit(
                    float(total), Hyperparameters(*hyperparameters), point[4:].copy(), prior, w, P
                )
            ]

        by_prior = ((1 - kept.diagonal()) / prior - (w / prior) ** 2) / 2
        by_W, gradient = np.column_stack([W[:, :p] @ P - np.outer(e, w), e]), np.empty(4)
        for at, moved in enumerate(hyperparameters + _STEP * np.eye(4)):
            W_moved, log_det_moved = whiten(both, results, moved)
            gradient[at] = ((log_det_moved - log_det) / 2 + np.vdot(W_moved - W, by_W)) / _STEP
        gradient += ties / _TIE_STDS @ _TIES
        return float(total), np.concatenate([gradient, by_prior @ members * np.exp(point[4:])])

    start, bounds = (
        np.concatenate([hyperparameters, scales]),
        _BOUNDS + [_PRIOR_BOUNDS] * len(scales),
    )
    if rounds:
        minimize(cost, start, jac=True, bounds=bounds, options={"maxiter": rounds, "ftol": 1e-6})
    else:
        cost(start)
    return best[0]


def left_out_errors(
    X: Matrix, results: Results, fit: MarginalLikelihoodFit
) -> tuple[Vector, Vector]:
    """Each result less what all the others say of it; and its variance, with no excess."""
    root, _ = whiten(np.eye(len(X)), results, fit.hyperparameters)
    seen = root.T @ (root @ X)
    precision = np.square(root).sum(axis=0) - (seen @ fit.P * seen).sum(axis=1)
    errors = (root.T @ (root @ results.y) - seen @ fit.w) / precision
    return errors, 1 / precision - results.excess * fit.hyperparameters.short_term_variance


@jit(nogil=True)
def _whiten(
    X: Matrix, gaps: Vector, own: Vector, ar1_bias: float, time_constant: float, random_walk: float
) -> tuple[Matrix, float]:
    W, a, b = np.empty(X.shape), np.zeros(X.shape[1]), np.zeros(X.shape[1])
    aa, ab, bb, log_det = ar1_bias, 0.0, _UNKNOWN_LEVEL, 0.0  # the covariance of the two biases
    for k in range(len(X)):
        kept = np.exp(-gaps[k] / time_constant)
        aa, ab, bb = ar1_bias + kept * kept * (aa - ar1_bias), kept * ab, bb + random_walk * gaps[k]
        with_a, with_b = aa + ab, ab + bb
        s = max(with_a + with_b, 0.0) + own[k]
        gain_a, gain_b, scale = with_a / s, with_b / s, 1 / np.sqrt(s)
        for j in range(X.shape[1]):
            e = X[k, j] - kept * a[j] - b[j]
            W[k, j], a[j], b[j] = e * scale, kept * a[j] + gain_a * e, b[j] + gain_b * e
        aa, ab, bb = aa - gain_a * with_a, ab - gain_a * with_b, bb - gain_b * with_b
        log_det += np.log(s)
    return W, log_det
