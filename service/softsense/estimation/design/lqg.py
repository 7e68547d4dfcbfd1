"""Linear-quadratic regulators, alone and with a Kalman filter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.analysis.properties import eigenvalues_of
from softsense.estimation.core.arrays import Complexes, Matrix, checked, covariance, square
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.interface import Form
from softsense.estimation.design.riccati import solve_riccati

_DUAL_FAULTS = {
    "C": ("B", "cannot reach a mode that does not decay, so no regulator can make it settle."),
    "Q": ("Q", "puts no cost on a mode that neither grows nor decays. Give its states a weight."),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulator:
    """``u = -K x``, with the cost to go ``x' P x`` and the `eigenvalues` of A - B K."""

    K: Matrix
    P: Matrix
    eigenvalues: Complexes


def regulator_gain(
    *, A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, continuous: bool = False
) -> Regulator:
    """Minimise the sum, or the integral, of ``x' Q x + u' R u``."""
    A = square("A", A)
    B = checked("B", B, (len(A), None))
    Q, R = covariance("Q", Q, len(A)), covariance("R", R, B.shape[1])
    try:
        covariance("R", R, len(R), definite=True)
    except ModelError:
        raise ModelError("R", "is singular. Give every input a cost, however small.") from None
    try:
        P, dual = solve_riccati(A.T, B.T, Q, R, continuous=continuous)
    except ModelError as error:
        raise ModelError(*_DUAL_FAULTS["C" if error.matrix == "C" else "Q"]) from None
    return Regulator(
        K=dual.T, P=P, eigenvalues=eigenvalues_of(A - B @ dual.T, continuous=continuous)
    )


def lqg_eigenvalues(
    *,
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    K: ArrayLike,
    L: ArrayLike,
    plant_A: ArrayLike | None = None,
    plant_B: ArrayLike | None = None,
    plant_C: ArrayLike | None = None,
    continuous: bool = False,
    form: Form = "measurement_update",
) -> Complexes:
    """The closed loop's eigenvalues, slowest first, when the plant may differ from the model.

    With no difference they are the regulator's and the filter's. LQG guarantees no margin, so try
    the errors that you fear.

    Parameters
    ----------
    A, B, C : array_like
        The model that the gains were designed for.
    K : (m, n) array_like
        From `regulator_gain`.
    L : (n, p) array_like
        `ContinuousGain.L`. In discrete time, the filter gain, for ``u = -K x(k|k)``; or, in
        predictive `form`, the predictor gain, for ``u = -K x(k|k-1)``.
    plant_A, plant_B, plant_C : array_like, optional
        By default, the model's. The plant may have another number of states.
    """
    if form not in ("measurement_update", "predictive"):
        raise ModelError("form", f"is {form!r}, but must be measurement_update or predictive.")
    A = square("A", A)
    B, C = checked("B", B, (len(A), None)), checked("C", C, (None, len(A)))
    K, L = checked("K", K, B.T.shape), checked("L", L, C.T.shape)
    Ap = A if plant_A is None else square("plant_A", plant_A)
    Bp = checked("plant_B", B if plant_B is None else plant_B, (len(Ap), len(K)))
    Cp = checked("plant_C", C if plant_C is None else plant_C, (len(C), len(Ap)))
    if continuous or form == "predictive":
        loop = np.block([[Ap, -Bp @ K], [L @ Cp, A - B @ K - L @ C]])
    else:
        filtered = np.hstack([L @ Cp, np.eye(len(A)) - L @ C])  # from the plant and x(k|k-1)
        loop = np.vstack([-Bp @ K, A - B @ K]) @ filtered
        loop[: len(Ap), : len(Ap)] += Ap
    return eigenvalues_of(loop, continuous=continuous)
