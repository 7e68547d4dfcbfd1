"""Moving-horizon estimation: the likeliest path over the last samples that keeps inside the bounds.

    minimise    |x(0) - x_a|^2 / P_a  +  sum |w(j)|^2 / Q  +  sum |y(j) - h(x(j), u(j))|^2 / R
    subject to  x(j+1) = f(x(j), u(j)) + G w(j),   low <= x(j) <= high

Here |e|^2 / R stands for e' R^-1 e. The problem is solved by Gauss-Newton steps, each a bounded
least-squares problem that is solved exactly. A sample that leaves the horizon joins the arrival
cost (x_a, P_a) by a Kalman step. That step is linearised where the whole horizon has put the
sample, so an early, poor guess leaves no trace.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from softsense.estimation.core.arrays import EPS, Matrix, Vector, root_of, symmetric
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.interface import Checkpoint
from softsense.estimation.core.model import Belief
from softsense.estimation.core.scaling import or_one
from softsense.estimation.kernels.wrapping import shortest
from softsense.estimation.nonlinear.base import (
    DIVERGED,
    Memory,
    NonlinearProblem,
    Posterior,
    Readings,
    checked_count,
    thin,
)
from softsense.estimation.nonlinear.extended import ExtendedEstimator
from softsense.estimation.nonlinear.gaussian import GaussianEstimator, Linearization
from softsense.estimation.nonlinear.moving_horizon_step import Horizon, improve
from softsense.estimation.symbolic.dynamics import FaultError

_LIMIT_HORIZON, _LIMIT_UNKNOWNS = 200, 2000
_MOST_STEPS = 60
_FULL_STEPS = 8  # after these, a step that is no shorter than the last is halved
_SETTLED, _GOOD_ENOUGH = 1e-5, 0.1  # a step's length, in standard deviations

_Step = tuple[Matrix, Matrix, Matrix]  # a path, its deviations, and its last state's covariance


class _Sample(NamedTuple):
    guess: Vector
    u: Vector
    drive: Vector
    readings: Readings


class _ArrivalCostFilter(GaussianEstimator):
    """A Kalman filter on the model as linearised at `about`."""

    about: Vector

    def _propagate(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Linearization:
        linearization = super()._propagate(self.about, P, u, stepping=stepping)
        return linearization._replace(mean=linearization.mean + linearization.M @ (x - self.about))

    def absorb(self, prior: Belief, sample: _Sample) -> Belief:
        at = copy(self)
        at.about = sample.guess
        return at._predict(at._correct(prior, sample.u, sample.readings), sample.drive)[0]


class MovingHorizonEstimator(ExtendedEstimator):
    """`horizon` counts the samples before the latest that are solved for again."""

    DEFAULT_HORIZON = 10
    _has_loop = False

    def __init__(self, problem: NonlinearProblem, horizon: float) -> None:
        super().__init__(problem)
        self._horizon = checked_count("horizon", horizon, 1, _LIMIT_HORIZON)
        if (unknowns := self._horizon * len(problem.low)) > _LIMIT_UNKNOWNS:
            raise ModelError(
                "horizon",
                f"gives {unknowns:,} unknowns, but the limit is {_LIMIT_UNKNOWNS:,}. "
                "Set a shorter horizon, or use the extended filter.",
            )
        free = np.full(len(problem.low), np.inf)
        self._arrival = _ArrivalCostFilter(replace(problem, low=-free, high=free))
        self._noise_root = thin(self._noise.G @ root_of(self._noise.Q))

    def _estimate(
        self, before: Checkpoint, u: Vector, drive: Vector, readings: Readings, sample: int
    ) -> tuple[Posterior, Memory]:
        arrival, samples = _unpack(before.memory) if "x" in before.memory else (before.belief, [])
        posterior = self._correct(before.belief, u, readings)  # for its innovations, and a guess
        samples.append(_Sample(posterior.x, u, drive, readings))
        if len(readings.rows):
            path, P = self._solve(arrival, samples)
            samples = [_Sample(x, *each[1:]) for each, x in zip(samples, path, strict=True)]
            posterior = posterior._replace(x=path[-1], P=P)
            if posterior.P_xw is not None:
                mean, jacobian = self._dynamics.measurement_jacobian(posterior.x, u)
                cross_gains = np.linalg.solve(readings.R, readings.S.T).T
                C = cross_gains @ jacobian[readings.rows, : len(P)]
                w = cross_gains @ self._residuals(readings, mean)
                Q = self._noise.Q - cross_gains @ readings.S.T + C @ P @ C.T
                posterior = posterior._replace(w=w, Q=Q, P_xw=-P @ C.T)
        if len(samples) > self._horizon:
            arrival = self._arrival.absorb(arrival, samples.pop(0))
        return posterior, _pack(arrival, samples)

    def _solve(self, arrival: Belief, samples: Sequence[_Sample]) -> tuple[Matrix, Matrix]:
        """The path, and the covariance of its last state as if there were no bounds."""
        path = np.array([sample.guess for sample in samples])
        horizon = self._recorded and _horizon_of(arrival, samples)
        before, share, last = path, 1.0, np.inf
        for count in range(_MOST_STEPS):
            try:
                found = horizon and self._improve_compiled(horizon, path)
                horizon = found and horizon  # what needs care now will at the next step too
                better, std, P = found or self._improve(samples, path, arrival)
            except FaultError:
                if before is path or count == _MOST_STEPS - 1:
                    raise
                path = (path + before) / 2  # the step left the model's domain
                continue
            std = std + 1e-7 * np.abs(path)
            length = float(np.abs((better - path) / or_one(std)).max())
            if length < _SETTLED or (count >= 2 * _FULL_STEPS and length < _GOOD_ENOUGH):
                return better, P
            if count >= _FULL_STEPS and length >= last:
                share /= 2
            before, path, last = path, path + share * (better - path), length
            if share < 1e-3:  # it is stuck at a kink, which is then the optimum
                return path, P
        raise FaultError("The moving-horizon solver did not converge.")

    def _improve_compiled(self, horizon: Horizon, path: Matrix) -> _Step | None:
        """Like `_improve`, but compiled. None if the numbers need more care."""
        assert self._recorded is not None
        step = np.empty(path.shape), np.empty(path.shape), np.empty(horizon.P.shape)
        setting = self._recorded, self._arrival._rules, self._low, self._high
        return step if improve(*setting, horizon, path, *step) else None

    def _improve(self, samples: Sequence[_Sample], path: Matrix, arrival: Belief) -> _Step:
        """The best path for the model as linearised along `path`.

        The unknowns are unit noises e, so that x(j) = centre[j] + lever[j] e, and a singular P or
        Q is no obstacle.
        """
        start = arrival.x, thin(root_of(arrival.P))
        n, G = path.shape[1], self._noise.G
        noise_roots, cross_gains = [], []
        for readings in (sample.readings for sample in samples[:-1]):
            cross_gain = np.linalg.solve(readings.R, readings.S.T).T if readings.S.any() else None
            cross_gains.append(cross_gain)
            noise_roots.append(
                self._noise_root
                if cross_gain is None
                else thin(G @ root_of(self._noise.Q - cross_gain @ readings.S.T))
            )
        used = start[1].shape[1]
        size = used + sum(root.shape[1] for root in noise_roots)
        centre, sensitivity = np.empty(path.shape), np.zeros((len(path), n, size))
        centre[0], sensitivity[0, :, :used] = start
        residual_rows = [np.eye(size, size + 1)]
        for j, (sample, x) in enumerate(zip(samples, path, strict=True)):
            rows, off = sample.readings.rows, centre[j] - x
            if len(rows):
                mean, jacobian = self._dynamics.measurement_jacobian(x, sample.u)
                C = jacobian[rows, :n]
                seen, error = C @ sensitivity[j], self._residuals(sample.readings, mean) - C @ off
                root = np.linalg.cholesky(sample.readings.R)
                residual_rows.append(np.linalg.solve(root, np.column_stack([seen, error])))
            if j < len(noise_roots):
                after, jacobian = self._dynamics.transition_jacobian(x, sample.drive)
                centre[j + 1], sensitivity[j + 1] = (
                    after + jacobian[:, :n] @ off,
                    jacobian[:, :n] @ sensitivity[j],
                )
                if (cross_gain := cross_gains[j]) is not None:
                    centre[j + 1] += G @ cross_gain @ error
                    sensitivity[j + 1] -= G @ cross_gain @ seen
                sensitivity[j + 1, :, used : used + noise_roots[j].shape[1]] = noise_roots[j]
                used += noise_roots[j].shape[1]
        stacked = np.vstack(residual_rows)
        if not (np.abs(stacked) * EPS < 1).all():
            raise FaultError(DIVERGED)
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))[:size]
        flat = sensitivity.reshape(path.size, size)
        roots = (
            solve_triangular(triangle[:, :size], flat.T, trans="T", check_finite=False).T
            if size
            else flat
        )
        best = self._within_bounds(centre.ravel() + roots @ triangle[:, size], roots)
        std, last = np.linalg.norm(roots, axis=1).reshape(path.shape), roots[-n:]
        return self._clip(best.reshape(path.shape)), std, symmetric(last @ last.T)

    def _residuals(self, readings: Readings, mean: Vector) -> Vector:
        e = readings.values - mean[readings.rows]
        return shortest(e, self._periods[readings.rows]) if self._wraps else e

    def _within_bounds(self, best: Vector, roots: Matrix) -> Vector:
        """`best + roots e` for the shortest e that meets the bounds: a least-distance problem."""
        repeats = len(best) // len(self._low)
        short = np.concatenate(
            [np.tile(self._low, repeats) - best, best - np.tile(self._high, repeats)]
        )
        if (short <= 0).all():
            return best
        size = np.tile(np.linalg.norm(roots, axis=1), 2)
        live = np.isfinite(short) & (size > 0)
        sides, short = np.vstack([roots, -roots])[live] / size[live, None], short[live] / size[live]
        if (furthest := short.max(initial=0.0)) <= 0:
            return best
        from scipy.optimize import nnls  # slow to import, and seldom needed

        system = np.vstack([sides.T, short / furthest])
        target = np.eye(len(system))[-1]
        try:
            residual = system @ nnls(system, target, maxiter=30 * len(short) + 100)[0] - target
        except RuntimeError:
            raise FaultError("The moving-horizon solver could not meet the bounds.") from None
        if residual[-1] > -1e-12:  # the noise allows no path inside them, so it is clipped
            return best
        return np.asarray(best - roots @ residual[:-1] / residual[-1] * furthest)


def _horizon_of(arrival: Belief, samples: Sequence[_Sample]) -> Horizon:
    _, u, drive, readings = zip(*samples, strict=True)
    rows, values, R, _ = zip(*readings, strict=True)
    return Horizon(
        np.array(arrival.x),
        np.array(arrival.P, order="C"),
        np.array(u),
        np.array(drive),
        np.cumsum([len(each) for each in rows]),
        np.concatenate(rows),
        np.concatenate(values),
        np.concatenate([each.diagonal() for each in R]),
    )


def _pack(arrival: Belief, samples: Sequence[_Sample]) -> dict[str, Matrix]:
    """As named arrays, so that a checkpoint can be stored."""
    return {"x": arrival.x, "P": arrival.P} | {
        f"{j}.{part}": np.asarray(array, dtype=np.float64)
        for j, sample in enumerate(samples)
        for part, array in enumerate((*sample[:-1], *sample.readings))
    }


def _unpack(memory: Mapping[str, Matrix]) -> tuple[Belief, list[_Sample]]:
    parts = len(_Sample._fields) - 1 + len(Readings._fields)
    samples = []
    for j in range(len(memory) // parts):
        guess, u, drive, rows, *rest = (memory[f"{j}.{part}"] for part in range(parts))
        samples.append(_Sample(guess, u, drive, Readings(rows.astype(np.int64), *rest)))
    return Belief._computed(memory["x"], memory["P"]), samples
