"""What the nonlinear estimators need of a model, and a linear model in that role."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.interface import Fault
from softsense.estimation.core.model import LinearModel
from softsense.estimation.symbolic.casadi_tape import Tape
from softsense.estimation.symbolic.dormand_prince import System


class FaultError(ArithmeticError):
    """The model or a solver gave no usable number."""

    def __init__(self, message: str, signal: str | None = None) -> None:
        super().__init__(message)
        self.fault = Fault(message, signal)


class TapedModel(NamedTuple):
    """A model as compiled loops take it. Its point is the states, then the inputs."""

    moves: System  # with a span of 0, it gives next values rather than rates
    reads: Tape
    drift: Matrix  # (states, point): added after the step


class Dynamics(ABC):
    """x+ = step(x, u) + G w, and read(x, u) gives the measurements, then the outputs.

    Every method gives finite numbers or raises `FaultError`, and may run in several threads.
    """

    recorded: TapedModel | None = None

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


class LinearDynamics(Dynamics):
    def __init__(self, model: LinearModel) -> None:
        m = model
        self._step = np.column_stack([m.A, m.B, m.d])
        outputs = np.column_stack([m.H, np.zeros((len(m.H), m.B.shape[1])), m.h])
        self._read = np.vstack([np.column_stack([m.C, m.D, m.f]), outputs])

    def step(self, points: Matrix, u: Vector) -> Matrix:
        return _apply(self._step, points, u)

    def read(self, points: Matrix, u: Vector) -> Matrix:
        return _apply(self._read, points, u)

    def transition_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        return _apply(self._step, x, u), self._step[:, :-1]

    def measurement_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        return _apply(self._read, x, u), self._read[:, :-1]


def _apply(matrix: Matrix, x: Matrix, u: Vector) -> Matrix:
    n = x.shape[-1]
    result = x @ matrix[:, :n].T + (matrix[:, n:-1] @ u + matrix[:, -1])
    if not np.isfinite(result).all():
        raise FaultError("The model overflowed.")
    return np.asarray(result)
