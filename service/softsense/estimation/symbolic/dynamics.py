"""What the nonlinear estimators need of a model, and a linear model in that role."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.interface import Fault
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.symbolic.casadi_tape import Tape, record_affine
from softsense.estimation.symbolic.dormand_prince import System
from softsense.estimation.symbolic.lanes import evaluate_lanes, step_lanes

_MOST_RECORDED = 1000  # entries of a linear model; past this, NumPy is as fast


class FaultError(ArithmeticError):
    """The model or a solver gave no usable number."""

    def __init__(self, message: str, signal: str | None = None) -> None:
        super().__init__(message)
        self.fault = Fault(message, signal)


class TapedModel(NamedTuple):
    """A model as compiled loops take it. Its point is the states, then the inputs."""

    moves: System  # with a span of 0, it gives next values rather than rates
    reads: Tape  # with their Jacobian
    plain_reads: Tape
    drift: Matrix  # (states, point): added after the step


class Dynamics(ABC):
    """x+ = step(x, u) + G w, and read(x, u) gives the measurements, then the outputs.

    Every method gives finite numbers or raises `FaultError`, and may run in several threads.
    """

    recorded: TapedModel | None = None
    curved: frozenset[int] = frozenset()  # the readings that are not linear in the state

    @abstractmethod
    def step(self, points: Matrix, u: Vector) -> Matrix:
        """For each row."""

    @abstractmethod
    def read(self, points: Matrix, u: Vector) -> Matrix:
        """For each row."""

    @abstractmethod
    def transition_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        """The value, and its Jacobian: the columns for x, then those for u."""

    @abstractmethod
    def measurement_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        """Likewise."""

    def step_each(self, X: Matrix, u: Vector) -> Matrix:
        """For each column. This and the next leave one that fails not finite, and do not raise."""
        after = np.full(X.shape, np.nan)
        if self.recorded:
            after = step_lanes(self.recorded.moves, self.recorded.drift, X, u)
        return _one_by_one(self.step, X, u, after)

    def read_each(self, X: Matrix, u: Vector, signals: int) -> Matrix:
        if self.recorded:
            return evaluate_lanes(self.recorded.plain_reads, X, u)
        return _one_by_one(self.read, X, u, np.full((signals, X.shape[1]), np.nan))

    def linearised(self, noise: LinearModel, x: Vector, u: Vector) -> LinearModel:
        """The model that is exact at this point, with the noise of `noise`."""
        n, p = len(x), len(noise.C)
        (after, F), (read, J) = self.transition_jacobian(x, u), self.measurement_jacobian(x, u)
        point = np.concatenate([x, u])
        return LinearModel(
            A=F[:, :n], B=F[:, n:], d=after - F @ point,
            C=J[:p, :n], D=J[:p, n:], f=read[:p] - J[:p] @ point,
            H=J[p:, :n], h=read[p:] - J[p:, :n] @ x,
            G=noise.G, Q=noise.Q, R=noise.R, S=noise.S,
        )  # fmt: skip


def least_sizes(noise: LinearModel, initial: Belief) -> Vector:
    """For each state, a size below which the integrator's error need not be relative."""
    sizes, pushed = np.ones(len(initial.x)), np.sqrt(np.diag(noise.G @ noise.Q @ noise.G.T))
    for hint in (np.abs(initial.x), pushed, initial.std):
        sizes = np.where(hint > 0, hint, sizes)
    return sizes


def _one_by_one(
    function: Callable[[Matrix, Vector], Matrix], X: Matrix, u: Vector, found: Matrix
) -> Matrix:
    """Fill in the columns that are NaN."""
    for at in np.flatnonzero(np.isnan(found[:1])).tolist():
        with suppress(FaultError):
            found[:, at] = function(X[None, :, at], u)[0]
    return found


class LinearDynamics(Dynamics):
    def __init__(self, model: LinearModel) -> None:
        m = model
        self._step = np.column_stack([m.A, m.B, m.d])
        outputs = np.column_stack([m.H, np.zeros((len(m.H), m.B.shape[1])), m.h])
        self._read = np.vstack([np.column_stack([m.C, m.D, m.f]), outputs])
        if np.count_nonzero(self._step) + np.count_nonzero(self._read) <= _MOST_RECORDED:
            plain_moves, moves, plain_reads, reads = (
                record_affine(matrix, with_jacobian=with_jacobian)
                for matrix in (self._step, self._read)
                for with_jacobian in (False, True)
            )
            system = System(plain_moves, moves, 0.0, np.ones(len(m.A)), 0.0, 0.0)
            self.recorded = TapedModel(system, reads, plain_reads, np.zeros(self._step.shape))

    def step_each(self, X: Matrix, u: Vector) -> Matrix:
        return _apply_each(self._step, X, u)

    def read_each(self, X: Matrix, u: Vector, signals: int) -> Matrix:
        return _apply_each(self._read, X, u)

    def step(self, points: Matrix, u: Vector) -> Matrix:
        return _apply(self._step, points, u)

    def read(self, points: Matrix, u: Vector) -> Matrix:
        return _apply(self._read, points, u)

    def transition_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        return _apply(self._step, x, u), self._step[:, :-1]

    def measurement_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        return _apply(self._read, x, u), self._read[:, :-1]


def _apply_each(matrix: Matrix, X: Matrix, u: Vector) -> Matrix:
    n = len(X)
    return np.asarray(matrix[:, :n] @ X + (matrix[:, n:-1] @ u + matrix[:, -1])[:, None])


def _apply(matrix: Matrix, x: Matrix, u: Vector) -> Matrix:
    n = x.shape[-1]
    result = x @ matrix[:, :n].T + (matrix[:, n:-1] @ u + matrix[:, -1])
    if not np.isfinite(result).all():
        raise FaultError("The model overflowed.")
    return np.asarray(result)
