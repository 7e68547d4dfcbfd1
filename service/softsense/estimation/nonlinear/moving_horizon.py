"""Moving-horizon estimation: the likeliest path over the last samples that keeps inside the bounds.

The problem is solved by Gauss-Newton steps, each a least-squares problem with bounds, solved
exactly. A sample that leaves the horizon joins the arrival cost by a Kalman step, linearised where
the whole horizon has put it: so an early, poor guess leaves no trace.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from softsense.estimation.core.arrays import EPS, Matrix, Vector, root_of, symmetric
from softsense.estimation.core.interface import Checkpoint
from softsense.estimation.core.model import Belief
from softsense.estimation.core.scaling import or_one
from softsense.estimation.nonlinear.base import DIVERGED, Corrected, Image, Readings, Setting
from softsense.estimation.nonlinear.extended import LinearisingEstimator
from softsense.estimation.nonlinear.moving_horizon_step import Horizon, improve
from softsense.estimation.symbolic.dynamics import FaultError

_MOST_STEPS = 60
_FULL_STEPS = 8  # after these, a step that is no shorter than the last is halved
_SETTLED, _GOOD_ENOUGH = 1e-5, 0.1  # a step's length, in standard deviations

_Step = tuple[Matrix, Matrix, Matrix]  # a path, its deviations, and its last state's covariance


class _Sample(NamedTuple):
    guess: Vector
    u: Vector
    drive: Vector
    readings: Readings


class _Straightened(LinearisingEstimator):
    """A Kalman filter on the model as linearised at `about`."""

    about: Vector

    def _image(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Image:
        image = super()._image(self.about, P, u, stepping=stepping)
        return image._replace(mean=image.mean + image.M @ (x - self.about))

    def past(self, prior: Belief, sample: _Sample) -> Belief:
        at = copy(self)
        at.about = sample.guess
        return at._predict(at._correct(prior, sample.u, sample.readings), sample.drive)[0]


class MovingHorizonEstimator(LinearisingEstimator):
    """`horizon` counts the samples before the latest that are solved for again."""

    def __init__(self, setting: Setting, horizon: int) -> None:
        super().__init__(setting)
        self._horizon = horizon
        free = np.full(len(setting.low), np.inf)
        self._arrival = _Straightened(replace(setting, low=-free, high=free))
        self._stirs = _thin(self._noise.G @ root_of(self._noise.Q))

    def _estimate(
        self, before: Checkpoint, u: Vector, drive: Vector, readings: Readings
    ) -> tuple[Corrected, Mapping[str, Matrix]]:
        arrival, samples = _unpack(before.memory) if "x" in before.memory else (before.belief, [])
        samples.append(_Sample(before.belief.x, u, drive, readings))
        now = self._correct(before.belief, u, readings)  # for its innovations
        if len(readings.rows):
            path, P = self._solve(arrival, samples)
            samples = [sample._replace(guess=x) for sample, x in zip(samples, path, strict=True)]
            now = now._replace(x=path[-1], P=P)
            if now.P_xw is not None:
                mean, slope = self._dynamics.read_slope(now.x, u)
                tells = np.linalg.solve(readings.R, readings.S.T).T
                C = tells @ slope[readings.rows, : len(P)]
                w = tells @ (readings.values - mean[readings.rows])
                Q = self._noise.Q - tells @ readings.S.T + C @ P @ C.T
                now = now._replace(w=w, Q=Q, P_xw=-P @ C.T)
        if len(samples) > self._horizon:
            arrival = self._arrival.past(arrival, samples.pop(0))
        return now, _pack(arrival, samples)

    def _solve(self, arrival: Belief, samples: Sequence[_Sample]) -> tuple[Matrix, Matrix]:
        """The path, and the covariance of its last state as if there were no bounds."""
        path = np.array([sample.guess for sample in samples])
        horizon = self._recorded and _horizon_of(arrival, samples)
        before, share, last = path, 1.0, np.inf
        for count in range(_MOST_STEPS):
            try:
                found = horizon and self._improve_freely(horizon, path)
                horizon = found and horizon  # once a bound acts, it will at the next step too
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

    def _improve_freely(self, horizon: Horizon, path: Matrix) -> _Step | None:
        """Like `_improve`, but compiled. None if a bound acts, or the numbers need more care."""
        assert self._recorded is not None
        step = np.empty(path.shape), np.empty(path.shape), np.empty(horizon.P.shape)
        is_sound = improve(self._recorded, self._arrival._rules, horizon, path, *step)
        return step if is_sound and (self._clip(step[0]) == step[0]).all() else None

    def _improve(self, samples: Sequence[_Sample], path: Matrix, arrival: Belief) -> _Step:
        """The best path for the model as linearised along `path`.

        The unknowns are unit noises e, so that x(j) = centre[j] + lever[j] e, and a singular P or
        Q is no obstacle.
        """
        start = arrival.x, _thin(root_of(arrival.P))
        n, G = path.shape[1], self._noise.G
        stirs, tells = [], []
        for readings in (sample.readings for sample in samples[:-1]):
            told = np.linalg.solve(readings.R, readings.S.T).T if readings.S.any() else None
            tells.append(told)
            stirs.append(
                self._stirs
                if told is None
                else _thin(G @ root_of(self._noise.Q - told @ readings.S.T))
            )
        used = start[1].shape[1]
        size = used + sum(stir.shape[1] for stir in stirs)
        centre, lever = np.empty(path.shape), np.zeros((len(path), n, size))
        centre[0], lever[0, :, :used] = start
        misfits = [np.eye(size, size + 1)]
        for j, (sample, x) in enumerate(zip(samples, path, strict=True)):
            rows, off = sample.readings.rows, centre[j] - x
            if len(rows):
                mean, slope = self._dynamics.read_slope(x, sample.u)
                C = slope[rows, :n]
                seen, error = C @ lever[j], sample.readings.values - mean[rows] - C @ off
                root = np.linalg.cholesky(sample.readings.R)
                misfits.append(np.linalg.solve(root, np.column_stack([seen, error])))
            if j < len(stirs):
                after, slope = self._dynamics.step_slope(x, sample.drive)
                centre[j + 1], lever[j + 1] = after + slope[:, :n] @ off, slope[:, :n] @ lever[j]
                if (told := tells[j]) is not None:
                    centre[j + 1] += G @ told @ error
                    lever[j + 1] -= G @ told @ seen
                lever[j + 1, :, used : used + stirs[j].shape[1]] = stirs[j]
                used += stirs[j].shape[1]
        stacked = np.vstack(misfits)
        if not (np.abs(stacked) * EPS < 1).all():
            raise FaultError(DIVERGED)
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))[:size]
        flat = lever.reshape(path.size, size)
        roots = (
            solve_triangular(triangle[:, :size], flat.T, trans="T", check_finite=False).T
            if size
            else flat
        )
        best = self._within_bounds(centre.ravel() + roots @ triangle[:, size], roots)
        std, last = np.linalg.norm(roots, axis=1).reshape(path.shape), roots[-n:]
        return self._clip(best.reshape(path.shape)), std, symmetric(last @ last.T)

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


def _thin(root: Matrix) -> Matrix:
    return root[:, root.any(axis=0)]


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
