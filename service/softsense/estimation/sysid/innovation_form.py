"""The innovation form: a model with its stationary predictor built in."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import Matrix, checked, checked_or_zero, covariance, square
from softsense.estimation.core.model import LinearModel
from softsense.estimation.design.stationary import stationary_gain


@dataclass(frozen=True, eq=False, init=False)
class InnovationModel:
    """A discrete model with n states, m inputs and p measurements, in deviations.

    ::

        x(k+1) = A x + B u + K e        cov(e) = Re
        y(k)   = C x + D u + e

    Parameters
    ----------
    A, C, K, Re : (n, n), (p, n), (n, p), (p, p) array_like
    B, D : (n, m), (p, m) array_like, optional
        Zero by default.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    K: Matrix
    Re: Matrix

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        K: ArrayLike,
        Re: ArrayLike,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
    ) -> None:
        n = len(square("A", A))
        p = len(checked("C", C, (None, n)))
        Re = covariance("Re", Re, p, definite=True)
        m = LinearModel(A=A, B=B, C=C, D=D, Q=np.eye(n), R=Re)
        vars(self).update(A=m.A, B=m.B, C=m.C, D=m.D, K=checked_or_zero("K", K, (n, p)), Re=Re)

    @classmethod
    def of(cls, model: LinearModel) -> Self:
        """The innovation form of any model that has a stationary filter. Offsets are dropped."""
        settled = stationary_gain(model)
        Re = model.C @ settled.P_predicted @ model.C.T + model.R
        return cls(A=model.A, B=model.B, C=model.C, D=model.D, K=settled.predictor_gain, Re=Re)

    def linear_model(self) -> LinearModel:
        """The same, for the filters: G = K, and w = v = e."""
        noise = {"Q": self.Re, "R": self.Re, "S": self.Re}
        return LinearModel(A=self.A, B=self.B, C=self.C, D=self.D, G=self.K, **noise)
