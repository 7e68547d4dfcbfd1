"""The continuous-time (Kalman-Bucy) filter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.analysis.properties import eigenvalues_of
from softsense.estimation.core.arrays import Complexes, Matrix, Vector, checked, covariance, square
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.model import Belief
from softsense.estimation.core.scaling import or_one
from softsense.estimation.design.riccati import solve_riccati

Signal: TypeAlias = ArrayLike | Callable[[float], ArrayLike]


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousGain:
    """The stationary gain `L` (n, p) and covariance `P`, and the `eigenvalues` of A - L C."""

    L: Matrix
    P: Matrix
    eigenvalues: Complexes


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousResult:
    """At each of K times: the estimate `x` (K, n), its covariance `P` and the gain `L`."""

    x: Matrix
    P: Matrix
    L: Matrix


def continuous_gain(
    *, A: ArrayLike, C: ArrayLike, W: ArrayLike, N: ArrayLike, G: ArrayLike | None = None
) -> ContinuousGain:
    """Solve ``A P + P A' + G W G' = P C' inv(N) C P``, and give ``L = P C' inv(N)``.

    `W` and `N` are the intensities of white process and measurement noise.
    """
    A, C, W, N = _checked(A, C, W, N, G)
    P, L = solve_riccati(A, C, W, N, continuous=True)
    return ContinuousGain(L=L, P=P, eigenvalues=eigenvalues_of(A - L @ C, continuous=True))


def continuous_filter(
    prior: Belief,
    times: ArrayLike,
    y: Signal,
    u: Signal | None = None,
    *,
    A: ArrayLike,
    C: ArrayLike,
    W: ArrayLike,
    N: ArrayLike,
    B: ArrayLike | None = None,
    G: ArrayLike | None = None,
    L: ArrayLike | None = None,
) -> ContinuousResult:
    """Integrate ``dx/dt = A x + B u + L (y - C x)`` with the Riccati differential equation.

    Parameters
    ----------
    prior : Belief
        At the first of `times`.
    times : (K,) array_like
        Rising; at least two.
    y, u : callable, or (K, p) and (K, m) array_like
        Functions of time, or values at `times`, which are joined by straight lines.
    L : (n, p) array_like, optional
        A fixed gain, such as an observer's. P is then the error that this gain leaves.
    """
    A, C, W, N = _checked(A, C, W, N, G)
    (p, n), times = C.shape, checked("times", times, (None,))
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise ModelError("times", "must be two or more, and rising.")
    B = np.zeros((n, 0)) if B is None else checked("B", B, (n, None))
    fixed = None if L is None else checked("L", L, (n, p))
    reading = _function("y", y, times, p)
    inputs = _function("u", np.zeros((len(times), 0)) if u is None else u, times, B.shape[1])
    weight = np.linalg.solve(N, C).T

    def rates(time: float, packed: Vector) -> Vector:
        x, P = packed[:n], packed[n:].reshape(n, n)
        gain = P @ weight if fixed is None else fixed
        half = (A - gain @ C) @ (P + P.T) / 2
        dx = A @ x + B @ inputs(time) + gain @ (reading(time) - C @ x)
        return np.concatenate([dx, (half + half.T + W + gain @ N @ gain.T).ravel()])

    start = np.concatenate([checked("prior.x", prior.x, (n,)), prior.P.ravel()])
    size = or_one(np.sqrt(np.diag(prior.P) + np.diag(W) * np.ptp(times)))
    from scipy.integrate import solve_ivp  # slow to import, and no service needs it

    path = solve_ivp(
        rates,
        (times[0], times[-1]),
        start,
        method="LSODA",
        t_eval=times,
        max_step=float(np.diff(times).max()),
        rtol=1e-9,
        atol=1e-13 * np.concatenate([size, np.outer(size, size).ravel()]),
    )
    if not (path.success and np.isfinite(path.y).all()):
        raise EstimationError(f"The filter's equations could not be integrated: {path.message}")
    P = path.y[n:].T.reshape(-1, n, n)
    gains = P @ weight if fixed is None else np.tile(fixed, (len(times), 1, 1))
    return ContinuousResult(x=path.y[:n].T, P=(P + P.swapaxes(1, 2)) / 2, L=gains)


def _checked(
    A: ArrayLike, C: ArrayLike, W: ArrayLike, N: ArrayLike, G: ArrayLike | None
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """A, C, G W G' and N."""
    A = square("A", A)
    C = checked("C", C, (None, len(A)))
    G = np.eye(len(A)) if G is None else checked("G", G, (len(A), None))
    return A, C, G @ covariance("W", W, G.shape[1]) @ G.T, covariance("N", N, len(C), definite=True)


def _function(name: str, signal: Signal, times: Vector, width: int) -> Callable[[float], Vector]:
    if callable(signal):
        return lambda time: checked(name, signal(time), (width,))
    values = checked(name, signal, (len(times), width))
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(times, values, k=1) if width else lambda _: values[0]
