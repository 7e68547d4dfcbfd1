"""The extended Kalman filter, with the exact Jacobians of the integrated step.

For x+ = f(x, u) + G w and y = h(x, u) + v, with C = dh/dx at the prior and A = df/dx at the
posterior:

    K = P C' (C P C' + R)^-1,   x <- x + K (y - h(x, u)),   P <- (I - K C) P (I - K C)' + K R K'
    x <- f(x, u),               P <- A P A' + G Q G'

After each update, x is clipped to its bounds. The update counts on h being straight from the prior
to the posterior. Where h there is further from that line than the reading's noise, the likeliest
state is searched for, and the update is made with C at that state. Where h bends as much
within the band, as at a table's corner, the mean and the covariance are integrated numerically.
"""

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.model import Belief
from softsense.estimation.kernels.wrapping import shortest
from softsense.estimation.nonlinear.base import Posterior, Readings
from softsense.estimation.nonlinear.extended_steps import BAND, ROUNDING
from softsense.estimation.nonlinear.gaussian import GaussianEstimator, Linearization
from softsense.estimation.nonlinear.iterated_update import likeliest_state
from softsense.estimation.symbolic.dynamics import FaultError

_GRID, _LEAST_VARIANCE = np.linspace(-6, 6, 241), 1e-10


class ExtendedEstimator(GaussianEstimator):
    def _correct(self, prior: Belief, u: Vector, readings: Readings) -> Posterior:
        rows = readings.rows
        if not self._is_curved[rows].any():
            return super()._correct(prior, u, readings)
        posterior, R = self._at_mode(prior, u, readings), readings.R
        if readings.S.any() or np.count_nonzero(R) > len(R):
            return posterior
        y, jacobian = self._dynamics.measurement_jacobian(posterior.x, u)
        for at in np.flatnonzero(self._is_curved[rows]).tolist():
            row, c = int(rows[at]), jacobian[rows[at], : len(prior.x)].copy()
            reach = BAND * posterior.P @ c / np.sqrt(c @ posterior.P @ c)
            ends = self._clip(posterior.x + np.array([reach, -reach]))
            off = self._read_at(ends, u)[row] - y[row] - (ends - posterior.x) @ c
            off = shortest(off, self._periods[row])
            if (np.abs(off) > np.sqrt(R[at, at]) + ROUNDING * abs(y[row])).any():
                return self._integrated(prior, u, readings, at, c, posterior)
        return posterior

    def _read_at(self, points: Matrix, u: Vector) -> Matrix:
        return self._dynamics.read_each(points.T.copy(), u, self._signal_count - points.shape[1])

    def _integrated(
        self, prior: Belief, u: Vector, readings: Readings, at: int, c: Vector, mode: Posterior
    ) -> Posterior:
        """Reading `at` is taken last, by Bayes' rule on the line along which it moves the state.

        The `mode` stands, unless its variance is under half of its mean square error.
        """
        (rows, values, R, S), rest = readings, np.arange(len(readings.rows)) != at
        others = Readings(rows[rest], values[rest], R[np.ix_(rest, rest)], S[:, rest])
        x, P = self._correct(prior, u, others)[:2]
        spread = np.sqrt(c @ P @ c)
        direction, near = P @ c / spread, c @ (mode.x - x) + _GRID * np.sqrt(c @ mode.P @ c)
        t = np.sort(np.concatenate([_GRID, near / spread]))  # in the prior's deviations
        e = values[at] - self._read_at(self._clip(x + t[:, None] * direction), u)[rows[at]]
        cost = np.nan_to_num(
            t**2 + shortest(e, self._periods[rows[at]]) ** 2 / R[at, at], nan=np.inf
        )
        weights = np.exp((cost.min() - cost) / 2) * np.gradient(t)
        mean = weights @ t / weights.sum()
        variance = weights @ (t - mean) ** 2 / weights.sum()
        at_mode, own = c @ (mode.x - x) / spread, c @ mode.P @ c / spread**2
        if not variance + (mean - at_mode) ** 2 > max(2 * own, _LEAST_VARIANCE):
            return mode
        P = P + (variance - 1) * np.outer(direction, direction)
        return mode._replace(x=self._clip(x + mean * direction), P=P)

    def _at_mode(self, prior: Belief, u: Vector, readings: Readings) -> Posterior:
        rows = readings.rows
        line = self._propagate(prior.x, prior.P, u, stepping=False)
        posterior = self._update(prior, line, readings)
        promised = (line.mean + line.M @ (posterior.x - prior.x))[rows]
        try:
            off = self._dynamics.read(posterior.x[None], u)[0, rows] - promised
        except FaultError:
            return self._iterated(prior, u, readings)
        off = shortest(off, self._periods[rows]) if self._wraps else off
        if (np.abs(off) <= np.sqrt(readings.R.diagonal()) + ROUNDING * np.abs(promised)).all():
            return posterior
        return self._iterated(prior, u, readings)

    def _iterated(self, prior: Belief, u: Vector, readings: Readings) -> Posterior:
        rows, periods = readings.rows, self._periods[readings.rows]

        def tangent(x: Vector, at: Vector) -> Linearization:
            """The readings at x, by the line that touches them at the nearest point in bounds."""
            mean, jacobian = self._dynamics.measurement_jacobian(at := self._clip(at), u)
            C = jacobian[:, : len(x)]
            return Linearization(mean + C @ (x - at), C, self._identity, prior.P, 0.0)

        def misfit(x: Vector) -> tuple[Vector, Matrix]:
            line = tangent(x, x)
            return shortest(readings.values - line.mean[rows], periods), line.M[rows]

        x = likeliest_state(prior, readings.R, misfit)
        return self._update(prior, tangent(prior.x, x), readings)._replace(x=self._clip(x))
