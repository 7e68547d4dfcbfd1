"""A Gaussian process's hyperparameters, by marginal likelihood with exact gradients.

The process is that of `estimation.fitted.gaussian_process`. With K its covariance at the results,

    cost = z' K^-1 z / 2 + log det K / 2 + the priors,    d cost = trace((K^-1 - b b') dK) / 2

where b = K^-1 z. Each term has one size, which scales both its weight's prior and its length in
the curved part. Every hyperparameter is a logarithm with a normal prior. The results have
variance 1, and time counts their usual interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.fitted.gaussian_process import Prior


class Hyperparameters(NamedTuple):
    linear: float
    linear_time: float
    curved: float
    curved_time: float
    length: float
    grade_offset: float
    grade_distance: float
    upset: float
    upset_time: float
    walk: float
    noise: float


_MEANS = np.array(Hyperparameters(-0.5, 8, -1.5, 6, 0, -2, -1.5, -2.5, 1, -6, -2.5))
_STDS = np.array(Hyperparameters(2, 1.5, 2, 1.5, 1, 1.5, 1.5, 2, 1.5, 3, 2))
_SIZE_STD = 1.2
_LEAST_GRADE_OFFSET = 0.1  # so that a new grade has a wide band, however alike the known ones were
_NUGGET, _IMPOSSIBLE = 1e-8, 1e9


@dataclass(frozen=True)
class Process:
    """The results, and the form of a process for them."""

    Z: Matrix  # (results, terms), squashed
    times: Vector
    z: Vector
    excess: Vector  # each result's variance beyond the noise
    grades: Vector | None
    is_curved: Flags  # for each term

    @cached_property
    def apart(self) -> Matrix:
        return np.abs(self.times[:, None] - self.times)

    def rows(self, kept: Flags) -> "Process":
        grades = None if self.grades is None else self.grades[kept]
        return Process(
            self.Z[kept], self.times[kept], self.z[kept], self.excess[kept], grades, self.is_curved
        )


@dataclass(frozen=True)
class ProcessFit:
    logs: Vector  # of the `Hyperparameters`
    sizes: Vector  # for each term
    cost: float  # minus the log of the marginal likelihood, without the priors

    @property
    def values(self) -> Hyperparameters:
        return Hyperparameters(*np.exp(self.logs).tolist())

    def prior(
        self, process: Process, columns: Sequence[int], knee: float, interval: float
    ) -> Prior:
        """With time in samples."""
        h, has_grades = self.values, process.grades is not None
        return Prior(
            columns=np.array(columns, dtype=np.int64),
            linear=h.linear * self.sizes**2,
            relevance=self.sizes * process.is_curved / h.length,
            knee=knee,
            linear_time=h.linear_time * interval,
            curved=h.curved * bool(process.is_curved.any()),
            curved_time=h.curved_time * interval,
            grade_offset=max(h.grade_offset, _LEAST_GRADE_OFFSET) * has_grades,
            grade_distance=h.grade_distance * has_grades,
            upset=h.upset,
            upset_time=h.upset_time * interval,
            walk=h.walk / interval,
            noise=h.noise,
        )


class Covariance:
    """K in its parts. Those that no term touches are worked out once."""

    def __init__(self, process: Process, logs: Vector) -> None:
        self._process, h = process, Hyperparameters(*np.exp(logs).tolist())
        self._h, times = h, process.times - process.times[0]
        self._linear = h.linear * _forgetting(process.apart, h.linear_time)
        self._kept = _forgetting(process.apart, h.curved_time)
        self._upset = h.upset * _forgetting(process.apart, h.upset_time)
        self._walk = h.walk * np.minimum.outer(times, times)
        self._rest = self._upset + self._walk + 1
        self._rest[np.diag_indices(len(times))] += h.noise + process.excess + _NUGGET
        if process.grades is not None:
            self._differs = process.grades[:, None] != process.grades
            self._offset = h.grade_offset * self._kept * ~self._differs
            self._rest += self._offset

    def cost(self, sizes: Vector, Z: Matrix | None = None, is_curved: Flags | None = None) -> float:
        """With these sizes; and perhaps with other terms."""
        process, h = self._process, self._h
        self._X = X = (process.Z if Z is None else Z) * sizes
        self._is_curved = is_curved = process.is_curved if is_curved is None else is_curved
        gram = X @ X.T
        self._weights = gram * self._linear
        K = self._weights + self._rest
        if is_curved.any():
            gram = gram if is_curved.all() else X[:, is_curved] @ X[:, is_curved].T
            squares = (np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram) * (
                3 / h.length**2
            )
            self._squares = np.maximum(squares, 0, out=squares)
            if process.grades is not None:
                squares = squares + 3 * h.grade_distance * self._differs
            r = np.sqrt(squares)
            self._decay = h.curved * np.exp(-r) * self._kept
            self._curved = (1 + r) * self._decay
            K += self._curved
        self._root, failure = lapack.dpotrf(K.T, lower=True, overwrite_a=True)
        if failure:
            return _IMPOSSIBLE
        self._b = lapack.dpotrs(self._root, process.z, lower=True)[0]
        return float(process.z @ self._b / 2 + np.log(self._root.diagonal()).sum())

    def innovations(self) -> Vector:
        """Each result less what those before it say, after `cost`."""
        white = lapack.dtrtrs(self._root, self._process.z, lower=True)[0]
        return np.asarray(white * self._root.diagonal())

    def precision(self) -> Matrix:
        """K^-1, after `cost`."""
        lower = lapack.dpotri(self._root, lower=True)[0]
        return np.asarray(lower + lower.T - np.diag(lower.diagonal()))

    def gradient(self) -> Vector:
        """By the logarithms of the hyperparameters and then of the sizes, after `cost`."""
        h, X, found = self._h, self._X, dict.fromkeys(Hyperparameters._fields, 0.0)
        W = (self.precision() - np.outer(self._b, self._b)) / 2
        W_apart = W * self._process.apart
        parts = [("linear", "linear_time", self._weights), ("upset", "upset_time", self._upset)]
        by_size = 2 * (X * ((W * self._linear) @ X)).sum(axis=0)
        if self._process.grades is not None:
            parts.append(("grade_offset", "curved_time", self._offset))
        if self._is_curved.any():
            parts.append(("curved", "curved_time", self._curved))
            V = W * self._decay  # dK is -decay / 2 times the change of r^2
            found["length"] = float(np.vdot(V, self._squares))
            if self._process.grades is not None:
                found["grade_distance"] = -1.5 * h.grade_distance * V[self._differs].sum()
            spread = (X * (V @ X - V.sum(axis=1)[:, None] * X)).sum(axis=0)
            by_size += 6 / h.length**2 * spread * self._is_curved
        for size, time, part in parts:
            found[size] = float(np.vdot(W, part))
            found[time] += float(np.vdot(W_apart, part)) / getattr(h, time)
        found["walk"], found["noise"] = float(np.vdot(W, self._walk)), W.trace() * h.noise
        return np.concatenate([list(found.values()), by_size])


def _forgetting(apart: Matrix, time: float) -> Matrix:
    return np.exp(np.maximum(apart * (-1 / time), -60))  # tinier numbers are slow to compute with


def fit_process(
    process: Process, start: ProcessFit | None = None, rounds: int = 40, sizes: Vector | None = None
) -> ProcessFit:
    """Given `sizes`, only their common scale is fitted."""
    count, first = process.Z.shape[1], len(_MEANS)
    usual = np.full(count, max(count, 1) ** -0.5) if sizes is None else sizes
    means = np.concatenate([_MEANS, np.log(usual)])
    stds = np.concatenate([_STDS, np.full(count, _SIZE_STD)])
    free = len(means) if sizes is None else first

    def cost(moves: Vector) -> tuple[float, Vector]:
        point = means + np.pad(moves, (0, len(means) - free))
        covariance = Covariance(process, point[:first])
        if (found := covariance.cost(np.exp(point[first:]))) == _IMPOSSIBLE:
            return found, np.zeros(free)
        off = moves / stds[:free]
        return found + off @ off / 2, covariance.gradient()[:free] + off / stds[:free]

    moves = np.zeros(free)
    if start is not None:
        moves = (np.concatenate([start.logs, np.log(start.sizes)]) - means)[:free]
    options = {"maxiter": rounds, "ftol": 1e-5}
    moves = minimize(cost, moves, jac=True, bounds=[(-14, 8)] * free, options=options).x  # type: ignore[call-overload]
    point = means + np.pad(moves, (0, len(means) - free))
    fit = ProcessFit(point[:first], np.exp(point[first:]), 0.0)
    return replace(fit, cost=Covariance(process, fit.logs).cost(fit.sizes))


def precision_of(process: Process, fit: ProcessFit) -> Matrix:
    """With it, a result less what all the others say of it is (Q z) / diag(Q), of variance
    1 / diag(Q)."""
    covariance = Covariance(process, fit.logs)
    covariance.cost(fit.sizes)
    return covariance.precision()
