"""Observer gains by pole placement."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, schur

from softsense.estimation.analysis.observability_split import split
from softsense.estimation.analysis.properties import (
    controllability_gramian,
    eigenvalues_of,
    stability,
)
from softsense.estimation.core.arrays import Complexes, Matrix, checked, root_of, square
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.model import LinearModel
from softsense.estimation.core.scaling import or_one, rate_of

_REAL = 1e-9  # an imaginary part below this share of a pole is rounding
_DEAD = 1e-12  # a discrete mode this small is gone in one sample


def observer_gain(
    A: ArrayLike, C: ArrayLike, poles: ArrayLike, sample_time: float | None = None
) -> Matrix:
    """The (n, p) gain that gives an observer's error these poles.

    Parameters
    ----------
    A, C : (n, n), (p, n) array_like
        With several readings, many gains give the same poles. This one is small in the units of
        C's rows, so scale those to their noise.
    poles : array_like
        In continuous time, with complex ones in conjugate pairs; they may repeat. One for each of
        `movable_modes`, which is one for each state unless some are hidden or are dead time.
    sample_time : float, optional
        Without it, A is continuous, and ``A - L C`` gets the poles. With it, A is discrete, and
        ``(I - K C) A`` gets ``exp(poles * sample_time)``.
    """
    discrete = sample_time is not None
    try:
        wanted = np.array(poles, dtype=np.complex128)
    except (TypeError, ValueError):
        wanted = np.array(np.nan, dtype=np.complex128)
    if wanted.ndim != 1 or not np.isfinite(wanted).all():
        raise ModelError("poles", "must be a list of finite numbers.")
    if (wanted.real >= 0).any():
        raise ModelError("poles", "must all have a negative real part, or the error never decays.")
    upper, lower = (np.sort_complex(p[p.imag > _REAL * np.abs(p)]) for p in (wanted, wanted.conj()))
    if len(upper) != len(lower) or not np.allclose(upper, lower, rtol=_REAL, atol=0):
        raise ModelError("poles", "must have complex ones in pairs, such as -2+2j and -2-2j.")
    if sample_time is not None:
        if not 0 < sample_time < np.inf:
            raise ModelError("sample_time", f"is {sample_time}, but must be above 0.")
        wanted = np.exp(wanted * sample_time)
    return place(square("A", A), C, wanted, discrete=discrete)


def butterworth_poles(order: int, response_time: float) -> Complexes:
    """Poles spread evenly on a half circle of radius ``order / response_time``.

    A step through them reaches about 63 % in the response time.
    """
    if order < 0 or not response_time > 0:
        raise ModelError("response_time", "must be above 0, and the order at least 0.")
    angles = np.pi * (2 * np.arange(order) + 1 - order) / (2 * max(order, 1))
    return np.asarray(-order / response_time * np.exp(1j * angles), dtype=np.complex128)


def movable_modes(A: ArrayLike, C: ArrayLike, *, continuous: bool = False) -> Complexes:
    """The eigenvalues of `A` that `observer_gain` moves: those seen, less any discrete zeros."""
    inner, _, _ = _movable(square("A", A), C, discrete=not continuous)
    return eigenvalues_of(inner, continuous=continuous)


def settled_covariance(model: LinearModel, K: Matrix) -> Matrix:
    """Of x(k+1|k), after a long run of an observer whose error is stable."""
    L = model.A @ K
    noise = root_of(np.block([[model.Q, model.S], [model.S.T, model.R]]))
    return controllability_gramian(model.A - L @ model.C, np.hstack([model.G, -L]) @ noise)


def place(A: Matrix, C: ArrayLike, wanted: Complexes, *, discrete: bool) -> Matrix:
    """Like `observer_gain`, with the eigenvalues as they are to be."""
    C = checked("C", C, (None, len(A)))
    inner, sees, lift = _movable(A, C, discrete=discrete)
    if len(wanted) != len(inner):
        why = "" if len(inner) == len(A) else " (the others are hidden, or are dead time)"
        raise ModelError(
            "poles", f"has {len(wanted)} entries, but {len(inner)} modes can be moved{why}."
        )
    shift = np.trace(inner) / max(len(inner), 1)
    rate = max(rate_of(inner)[1], np.abs(wanted - shift).max(initial=0.0))
    size = or_one(np.linalg.norm(sees, axis=1))
    F = (inner - shift * np.eye(len(inner))) / rate
    gain = lift @ _assign(F.T, (sees / size[:, None]).T, (wanted - shift) / rate).T * rate / size
    error = A - gain @ C @ A if discrete else A - gain @ C
    if not np.isfinite(error).all() or not stability(error, continuous=not discrete).stable:
        raise EstimationError(
            "No gain was found that makes the error decay: a mode that does not decay is hidden, "
            "or the poles are too slow, or too many for so few readings."
        )
    return np.asarray(gain)


def _movable(A: Matrix, C: ArrayLike, *, discrete: bool) -> tuple[Matrix, Matrix, Matrix]:
    """The model on the modes to move, and the map from there back to the states."""
    C = checked("C", C, (None, len(A)))
    kept = np.ones(len(A), dtype=np.bool_)
    while discrete and (memories := kept & ~A[:, kept].any(axis=1)).any():
        kept &= ~memories  # dead time, taken out while its modes are still exactly zero
    parts = split(A[np.ix_(kept, kept)], C[:, kept], rows_comparable=True)
    basis, inner = parts.seen, parts.seen.T @ parts.A @ parts.seen
    if discrete and len(inner):  # (I - K C) A is singular wherever A is
        _, vectors, count = schur(
            inner, output="real", sort=lambda re, im: np.hypot(re, im) > _DEAD
        )
        basis, inner = basis @ vectors[:, :count], vectors[:, :count].T @ inner @ vectors[:, :count]
    lift = np.eye(len(A))[:, kept] @ (parts.scales[:, None] * basis)
    return inner, C @ lift @ inner if discrete else C @ lift, lift


def _assign(F: Matrix, G: Matrix, wanted: Complexes) -> Matrix:
    """The K that gives F - G K these eigenvalues, which may repeat any number of times.

    Each step gives one pole, or one pair, the eigenvector that needs the least gain. The rest of
    the space, orthogonal to it, is left to the next step.
    """
    K, basis = np.zeros(G.T.shape), np.eye(len(F))
    is_real = np.abs(wanted.imag) <= 1e-12
    for pole in [*wanted[is_real].real, *wanted[~is_real & (wanted.imag > 0)]]:
        n = basis.shape[1]
        pencil = np.hstack([basis.T @ F @ basis - pole * np.eye(n), -basis.T @ G])
        free = np.linalg.svd(pencil).Vh[n:].conj().T  # each column: an eigenvector, then K times it
        free = free @ np.linalg.svd(free[:n]).Vh.conj().T
        choices = [free[:, :1]]
        if np.iscomplexobj(pole):  # the real and imaginary parts must not be parallel
            mixes = [free[:, 0] + z * other for other in free.T[1:2] for z in (1, 1j)]
            choices = [np.column_stack([v.real, v.imag]) for v in (free[:, 0], *mixes)]
        best = max(choices, key=lambda v: np.linalg.svd(v[:n]).S[-1] / np.linalg.norm(v))
        K += best[n:] @ np.linalg.pinv(best[:n]) @ basis.T
        basis = basis @ qr(best[:n])[0][:, best.shape[1] :]
    return K
