"""The unscented Kalman filter, with van der Merwe's scaled sigma points.

With P = L L' and c = alpha sqrt(n + kappa), a function g is evaluated at x and at x +- c L[:, i].
The usual weighted sums are regrouped into differences, so that the covariance cannot be negative:

    M[:, i] = (g+ - g-) / 2c,   b[i] = ((g+ + g-) / 2 - g(x)) / c,   shift = sum(b[i]) / c
    mean = g(x) + shift,        cov = M M' + sum(b[i] b[i]') + (beta - alpha^2) shift shift'

The cross-covariance with x is L M'. The updates are then the Kalman filter's. The points are those
of FilterPy's `MerweScaledSigmaPoints`, against which this is tested.
"""

import math

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector, root_of
from softsense.estimation.core.errors import ModelError
from softsense.estimation.nonlinear.base import NonlinearProblem
from softsense.estimation.nonlinear.gaussian import GaussianEstimator, Linearization
from softsense.estimation.nonlinear.unscented_steps import LEAST_SCALE, Sigma

_SHRINKS = (1.0, 0.1)  # of their distance, tried in turn while a point is outside the model


class UnscentedEstimator(GaussianEstimator):
    """By default the points lie at most sqrt(3) standard deviations out, however many states."""

    def __init__(
        self, problem: NonlinearProblem, alpha: float | None, beta: float, kappa: float
    ) -> None:
        super().__init__(problem)
        ranges = ("alpha", 1e-4, 1), ("beta", 0, 100), ("kappa", 0.5 - len(problem.low), 1000)
        for value, (name, least, most) in zip((alpha, beta, kappa), ranges, strict=True):
            if value is not None and not least <= value <= most:
                raise ModelError(name, f"must be from {least:g} to {most:g}.")
        size = len(problem.low) + kappa
        self._alpha = min(1.0, math.sqrt(3 / size)) if alpha is None else alpha
        self._full_scale, self._beta = self._alpha * math.sqrt(size), beta
        self._sigma = Sigma(self._full_scale, float(beta - self._alpha**2))

    def _propagate(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Linearization:
        try:
            root = np.asarray(np.linalg.cholesky(P))
        except np.linalg.LinAlgError:
            root = root_of(P)
        # Pairs of points are drawn in until they fit inside the bounds and the model's domain.
        # On the very edge there is no room for any, and the Jacobian there must serve.
        room = np.minimum(x - self._low, self._high - x)[:, None]
        fit = np.where(root != 0, room / np.abs(np.where(root != 0, root, 1.0)), np.inf).min(axis=0)
        sigma_scale = np.minimum(0.99 * fit, self._full_scale)[:, None]
        for shrink in _SHRINKS if sigma_scale.min() >= LEAST_SCALE * self._full_scale else ():
            offsets = shrink * sigma_scale * root.T
            X = np.ascontiguousarray(np.vstack([x, x + offsets, x - offsets]).T)
            found = (self._dynamics.step_each(X, u) if stepping else self._read_each(X, x, u)).T
            if np.isfinite(found).all():
                break
        else:
            return super()._propagate(x, P, u, stepping=stepping)
        centre, above, below = np.split(found, [1, len(x) + 1])
        # The usual weighted sums, regrouped into terms that cannot be negative.
        sigma_scale = shrink * sigma_scale
        second_differences = ((above + below) / 2 - centre) / sigma_scale
        shift = (second_differences / sigma_scale).sum(axis=0)
        residual_cov = second_differences.T @ second_differences + (
            self._beta - self._alpha**2
        ) * np.outer(shift, shift)
        return Linearization(
            centre[0] + shift,
            ((above - below) / 2 / sigma_scale).T,
            root,
            self._identity,
            residual_cov,
        )
