"""Stability, observability, controllability and Gramians. No verdict depends on units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import schur, solve_continuous_lyapunov

from softsense.estimation.analysis.observability_split import Split, readable, split
from softsense.estimation.core.arrays import (
    Complexes,
    Flags,
    Matrix,
    Vector,
    checked,
    square,
    symmetric,
)
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.scaling import rate_of, unit_scales

_DECAYS = 1e-10  # a mode must decay faster than this, in a sample or against the model's rates
_DOUBLINGS = 44  # enough for the slowest mode that decays
_ON_BOUNDARY = 1e-7  # looser, as rounding splits a repeated mode by its square root


@dataclass(frozen=True, eq=False, kw_only=True)
class Stability:
    """A model's own modes.

    Attributes
    ----------
    eigenvalues : (n,) complex ndarray
        Slowest first.
    stable : bool
        Whether every mode decays. An integrator does not.
    boundary_modes : complex ndarray
        Those on the unit circle; or, in continuous time, on the imaginary axis.
    """

    eigenvalues: Complexes
    stable: bool
    boundary_modes: Complexes


@dataclass(frozen=True, eq=False, kw_only=True)
class Observability:
    """What readings can tell of the state.

    Attributes
    ----------
    rank : int
    observable, detectable, boundary_observable : bool
        Whether the readings see every mode; every mode that does not decay; every boundary mode.
    hidden_modes : complex ndarray
    hidden_directions : (n - rank, n) ndarray
        Each row is a change of state that no reading will ever show.
    drifting_directions : ndarray
        Rows likewise, for the hidden modes that do not decay.
    """

    rank: int
    observable: bool
    detectable: bool
    boundary_observable: bool
    hidden_modes: Complexes
    hidden_directions: Matrix
    drifting_directions: Matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Controllability:
    """What inputs can do to the state.

    Attributes
    ----------
    rank : int
    controllable, stabilizable, boundary_controllable : bool
        Whether the inputs reach every mode; every mode that does not decay; every boundary mode.
    unreached_modes : complex ndarray
    unreached_directions : (n - rank, n) ndarray
        Each row is a weighted sum of states that no input moves.
    drifting_directions : ndarray
        Rows likewise, for the unreached modes that do not decay.
    """

    rank: int
    controllable: bool
    stabilizable: bool
    boundary_controllable: bool
    unreached_modes: Complexes
    unreached_directions: Matrix
    drifting_directions: Matrix


def stability(A: ArrayLike, *, continuous: bool = False) -> Stability:
    """The modes of the (n, n) matrix `A`."""
    A = square("A", A)
    modes = eigenvalues_of(A, continuous=continuous)
    growth = _growth(modes, _rate(A, continuous))
    return Stability(
        eigenvalues=modes,
        stable=bool((growth < -_DECAYS).all()),
        boundary_modes=modes[_on_boundary(growth)],
    )


def observability(A: ArrayLike, C: ArrayLike, *, continuous: bool = False) -> Observability:
    """What the readings ``C x`` see, for (n, n) `A` and (p, n) `C`."""
    A = square("A", A)
    return _verdicts(A, split(A, checked("C", C, (None, len(A)))), continuous)


def lasting_observability(A: Matrix, C: Matrix) -> Observability:
    """Of a discrete model, quickly. Only what it says of modes that do not decay is right."""
    return _verdicts(A, split(A, C, lasting_only=True), False)


def _verdicts(A: Matrix, parts: Split, continuous: bool) -> Observability:
    rate, inner = _rate(A, continuous), parts.hidden.T @ parts.A @ parts.hidden
    modes = eigenvalues_of(inner, continuous=continuous)
    growth = _growth(modes, rate)
    detectable = bool((growth < -_DECAYS).all())
    drifting = parts.hidden[:, :0]
    if not detectable:

        def lasts(mode: complex) -> bool:
            return bool(_growth(np.array([mode]), rate)[0] > -_ON_BOUNDARY)

        _, vectors, count = schur(inner, output="real", sort=lambda re, im: lasts(complex(re, im)))
        drifting = parts.hidden @ vectors[:, :count]
    return Observability(
        rank=parts.seen.shape[1],
        observable=not len(modes),
        detectable=detectable,
        boundary_observable=not _on_boundary(growth).any(),
        hidden_modes=modes,
        hidden_directions=readable(parts.hidden, parts.scales),
        drifting_directions=readable(drifting, parts.scales),
    )


def controllability(A: ArrayLike, B: ArrayLike, *, continuous: bool = False) -> Controllability:
    """What the inputs ``B u`` reach, for (n, n) `A` and (n, m) `B`."""
    A = square("A", A)
    dual = observability(A.T, checked("B", B, (len(A), None)).T, continuous=continuous)
    return Controllability(
        rank=dual.rank,
        controllable=dual.observable,
        stabilizable=dual.detectable,
        boundary_controllable=dual.boundary_observable,
        unreached_modes=dual.hidden_modes,
        unreached_directions=dual.hidden_directions,
        drifting_directions=dual.drifting_directions,
    )


def controllability_gramian(A: ArrayLike, B: ArrayLike, *, continuous: bool = False) -> Matrix:
    """The W with ``W = A W A' + B B'``, or ``A W + W A' + B B' = 0``. `A` must be stable."""
    A = square("A", A)
    B = checked("B", B, (len(A), None))
    if not stability(A, continuous=continuous).stable:
        raise ModelError("A", "is not stable, so the sum over all time has no limit.")
    if continuous:
        t = unit_scales(A, np.zeros((0, len(A))), B)[:, None]
        scaled = solve_continuous_lyapunov(A / t * t.T, -(B / t) @ (B / t).T)
        return symmetric(np.asarray(scaled * t * t.T, dtype=np.float64))
    # Doubling the sum's length needs no scaling, and each term is semidefinite.
    W = B @ B.T
    for _ in range(_DOUBLINGS):
        if not A.any():
            break
        W, A = W + A @ W @ A.T, A @ A
    return symmetric(W)


def observability_gramian(A: ArrayLike, C: ArrayLike, *, continuous: bool = False) -> Matrix:
    """The W with ``W = A' W A + C' C``, or ``A' W + W A + C' C = 0``. `A` must be stable."""
    A = square("A", A)
    return controllability_gramian(A.T, checked("C", C, (None, len(A))).T, continuous=continuous)


def time_constants(eigenvalues: ArrayLike, sample_time: float | None = None) -> Vector:
    """The time in which each mode falls to 1/e; infinite for one that does not decay.

    The eigenvalues are discrete if `sample_time` is given, and else continuous.
    """
    modes = np.asarray(eigenvalues, dtype=np.complex128)
    with np.errstate(divide="ignore"):
        rates = -modes.real if sample_time is None else -np.log(np.abs(modes)) / sample_time
        return np.asarray(np.where(rates > 0, 1 / rates, np.inf))


def eigenvalues_of(A: Matrix, *, continuous: bool = False) -> Complexes:
    """Slowest first."""
    modes = np.linalg.eigvals(A).astype(np.complex128)
    return modes[np.lexsort((-modes.imag, -(modes.real if continuous else np.abs(modes))))]


def _on_boundary(growth: Vector) -> Flags:
    """Rounding splits a repeated mode to both sides, so such a one may lie a little further off."""
    mirrored = np.abs(growth + growth[:, None]) < np.maximum(_DECAYS, 0.6 * np.abs(growth))
    return np.asarray(
        (np.abs(growth) < _DECAYS) | ((np.abs(growth) < _ON_BOUNDARY) & mirrored.any(axis=0))
    )


def _rate(A: Matrix, continuous: bool) -> float | None:
    return max(rate_of(A)[1], float(np.abs(np.diag(A)).max(initial=0.0))) if continuous else None


def _growth(modes: Complexes, rate: float | None) -> Vector:
    """Negative for a mode that decays."""
    return np.asarray(np.abs(modes) - 1 if rate is None else modes.real / rate)
