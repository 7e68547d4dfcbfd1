"""The Kalman updates of a Gaussian belief, through any straight line that stands for the model."""

from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector, symmetric
from softsense.estimation.core.interface import Checkpoint
from softsense.estimation.core.model import Belief
from softsense.estimation.core.scaling import or_one
from softsense.estimation.nonlinear.base import (
    DIVERGED,
    Memory,
    NonlinearEstimator,
    NonlinearProblem,
    Onward,
    Posterior,
    Readings,
    Reports,
)
from softsense.estimation.nonlinear.compiled_loop import Samples, run_samples
from softsense.estimation.nonlinear.innovations import substitute
from softsense.estimation.nonlinear.unscented_steps import Sigma
from softsense.estimation.symbolic.dynamics import FaultError


class Linearization(NamedTuple):
    """A function of a belief with P = X W X': the result has `mean`, and moves by M as x does by X.

    `residual_cov` is the covariance that this straight line leaves out.
    """

    mean: Vector
    M: Matrix
    X: Matrix
    W: Matrix
    residual_cov: Matrix | float


class GaussianEstimator(NonlinearEstimator):
    """By itself, it takes the Jacobians at the mean."""

    _sigma: Sigma | None = None

    def __init__(self, problem: NonlinearProblem) -> None:
        super().__init__(problem)
        self._identity = np.eye(len(self._low))

    def _propagate(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Linearization:
        """Through the model's step, or else its readings."""
        mean, jacobian = (
            self._dynamics.transition_jacobian if stepping else self._dynamics.measurement_jacobian
        )(x, u)
        return Linearization(mean, jacobian[:, : len(x)], self._identity, P, 0.0)

    def _estimate(
        self, before: Checkpoint, u: Vector, drive: Vector, readings: Readings, sample: int
    ) -> tuple[Posterior, Memory]:
        return self._correct(before.belief, u, readings), {}

    def _go_on(
        self, posterior: Posterior, memory: Memory, u: Vector, drive: Vector, *, traced: bool
    ) -> Onward:
        after, cross = self._predict(posterior, drive)
        reported = ahead = self._signals(posterior.x, posterior.P, u)
        if self._ahead:
            held = after if (u == drive).all() else self._predict(posterior, u)[0]
            ahead = self._signals(held.x, held.P, u)
        return Onward(Checkpoint(after, memory), cross, reported, ahead)

    def _run_compiled(
        self, before: Checkpoint, data: Samples, first: int, k: int, ahead: bool, reports: Reports
    ) -> tuple[int, Checkpoint, Posterior] | None:
        if self._recorded is None or not self._has_loop:
            return None
        x, P = np.array([before.belief.x] * 2), np.array([before.belief.P] * 2)
        setting = self._recorded, self._rules, self._sigma
        stop, log_likelihood = run_samples(*setting, data, k, ahead, x, P, *reports)
        if stop == k:
            return None
        posterior = self._unread(Belief._computed(x[1], P[1]))
        after = Checkpoint(Belief._computed(x[0], P[0]))
        return stop, after, posterior._replace(log_likelihood=log_likelihood)

    def _correct(self, prior: Belief, u: Vector, readings: Readings) -> Posterior:
        if not len(readings.rows):
            return self._unread(prior)
        return self._update(prior, self._propagate(prior.x, prior.P, u, stepping=False), readings)

    def _update(self, prior: Belief, line: Linearization, readings: Readings) -> Posterior:
        """In Joseph's form. The result is moved inside the bounds."""
        (mean, M, X, W, residual_cov), Q, rows = line, self._noise.Q, readings.rows
        M, R = M[rows], readings.R
        if not isinstance(residual_cov, float):
            R = R + residual_cov[np.ix_(rows, rows)]
        WM, whitener = W @ M.T, np.eye(len(rows))
        e, root, seen, term = self._whitened(readings, mean[rows], M @ WM + R)
        substitute(root, whitener)
        K = X @ WM @ whitener.T @ whitener
        kept = X - K @ M
        x, P = self._clip(prior.x + K @ e), symmetric(kept @ W @ kept.T + K @ R @ K.T)
        if not readings.S.any():
            return Posterior(x, P, np.zeros(len(Q)), Q, None, seen, term)
        cross_gain = readings.S @ whitener.T
        left = Q - cross_gain @ cross_gain.T
        return Posterior(x, P, cross_gain @ seen[0], left, -K @ readings.S.T, seen, term)

    def _predict(self, posterior: Posterior, drive: Vector) -> tuple[Belief, Matrix]:
        """The belief at the next sample, and the covariance of this state with that."""
        x, M, X, W, residual_cov = self._propagate(posterior.x, posterior.P, drive, stepping=True)
        WM = W @ M.T
        P, cross = M @ WM + residual_cov, X @ WM
        if posterior.P_xw is None:
            P = P + self._GQGt
        else:
            G, size = self._noise.G, or_one(np.linalg.norm(X, axis=1))[:, None]
            shared = M @ np.linalg.lstsq(X / size, posterior.P_xw @ G.T / size, rcond=1e-10)[0]
            x, cross = x + G @ posterior.w, cross + posterior.P_xw @ G.T
            P = P + G @ posterior.Q @ G.T + shared + shared.T
        if not np.isfinite(P.trace() + x.sum()):
            raise FaultError(DIVERGED)
        return Belief._computed(self._clip(x), symmetric(P)), cross

    def _signals(self, x: Vector, P: Matrix, u: Vector) -> Matrix:
        mean, M, _, W, residual_cov = self._propagate(x, P, u, stepping=False)
        variance = (M @ W * M).sum(axis=1) + (
            residual_cov if isinstance(residual_cov, float) else residual_cov.diagonal()
        )
        row = np.concatenate([x, mean, P.diagonal(), variance]).reshape(2, -1)
        if not np.isfinite(row).all():
            raise FaultError(DIVERGED)
        row[1] = np.sqrt(np.maximum(row[1], 0))
        return row
