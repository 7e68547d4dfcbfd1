"""The gains and covariances that the Kalman filter settles on."""

from dataclasses import dataclass

import numpy as np

from softsense.estimation.analysis.properties import eigenvalues_of
from softsense.estimation.core.arrays import Complexes, Matrix, symmetric
from softsense.estimation.core.model import LinearModel
from softsense.estimation.design.riccati import solve_riccati


@dataclass(frozen=True, eq=False, kw_only=True)
class StationaryGain:
    """The Kalman filter after a long run with no reading missing. e is the innovation.

    Attributes
    ----------
    filter_gain : (n, p) ndarray
        ``x(k|k) = x(k|k-1) + Kx e``
    noise_gain : (q, p) ndarray
        ``w(k|k) = Kw e``
    predictor_gain : (n, p) ndarray
        ``Kp = A Kx + G Kw``
    P_predicted, P_filtered : (n, n) ndarray
    innovation_covariance : (p, p) ndarray
    eigenvalues : (n,) complex ndarray
        Of the error, ``A - Kp C``; slowest first.
    """

    filter_gain: Matrix
    noise_gain: Matrix
    predictor_gain: Matrix
    P_predicted: Matrix
    P_filtered: Matrix
    innovation_covariance: Matrix
    eigenvalues: Complexes


def stationary_gain(model: LinearModel) -> StationaryGain:
    """Solve the discrete algebraic Riccati equation.

    Raises
    ------
    ModelError
        If the model is not detectable, or a mode on the unit circle has no process noise.
    EstimationError
        If it is so nearly either that the equation cannot be solved.
    """
    A, C, G = model.A, model.C, model.G
    P, Kp = solve_riccati(A, C, symmetric(G @ model.Q @ G.T), model.R, G @ model.S)
    Re = symmetric(C @ P @ C.T + model.R)
    std = np.sqrt(np.diag(Re))
    both = np.linalg.solve(Re / std / std[:, None], (np.vstack([P @ C.T, model.S]) / std).T).T / std
    Kx, Kw = both[: len(A)], both[len(A) :]
    return StationaryGain(
        filter_gain=Kx,
        noise_gain=Kw,
        predictor_gain=Kp,
        P_predicted=P,
        P_filtered=corrected_covariance(model, P, Kx),
        innovation_covariance=Re,
        eigenvalues=eigenvalues_of(A - Kp @ C),
    )


def corrected_covariance(model: LinearModel, P: Matrix, K: Matrix) -> Matrix:
    """After a correction with any gain K."""
    kept = np.eye(len(P)) - K @ model.C
    return symmetric(kept @ P @ kept.T + K @ model.R @ K.T)
