"""Splitting the state space into what the readings see and what they do not."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, orth, qr
from scipy.sparse.csgraph import connected_components

from softsense.estimation.core.arrays import EPS, Matrix, Vector
from softsense.estimation.core.scaling import or_one, rate_of, unit_scales

_FAINT = 1e-6  # an eigenvector that gives so little reading gets a closer look
_NEGLIGIBLE = 1e-7  # of a direction's largest part, in unit-free coordinates


@dataclass(frozen=True)
class Split:
    """In the unit-free coordinates x / scales, with orthonormal bases."""

    scales: Vector
    A: Matrix
    seen: Matrix
    hidden: Matrix  # the largest invariant subspace that gives no reading


def split(
    A: Matrix, C: Matrix, *, lasting_only: bool = False, rows_comparable: bool = False
) -> Split:
    """By the eigenvector (PBH) test. With `lasting_only`, modes that decay go untested.

    The rank of [C; CA; ...] would fail on a slow plant, and a staircase on a long dead time.
    With `rows_comparable`, the scales follow the sizes of the readings as C gives them.
    """
    n, (F, rate) = len(A), rate_of(A)
    scales = np.ones(n) if rows_comparable else unit_scales(A, C, free_rows=True)
    F, C = F / rate * scales / scales[:, None], C if rows_comparable else _unit_rows(C * scales)
    # Rescale so that each state's strongest path to a reading has weight 1.
    sight, weights = np.abs(C).max(axis=0, initial=0.0), np.abs(F)
    for _ in range(n):
        further = (sight[:, None] * weights).max(axis=0)
        if (further <= sight * (1 + 1e-9)).all():
            break
        sight = np.maximum(sight, further)
    linked, stretch = sight > 0, 1 / or_one(sight)
    scales = scales * stretch
    F, C = F * stretch / stretch[:, None], _unit_rows(C * stretch)
    scaled = A * scales / scales[:, None]

    rounding = EPS * max(1.0, np.abs(np.diag(A)).max(initial=0.0) / rate)
    tolerance = max(1e-11, 100 * rounding * np.sqrt(n))
    shift = float(np.trace(A)) / max(n, 1)
    seen = np.eye(n)[:, linked]
    F, C = F[np.ix_(linked, linked)], C[:, linked]
    # Integrators are tested at exactly 1.
    for mode, copies in [((1 - shift) / rate + 0j, n), *_suspects(F, C)]:
        if lasting_only and abs(mode * rate + shift) < 0.999:
            continue
        while copies > 0 and len(F) and (unseen := _unseen(F, C, mode, tolerance)).size:
            rest, copies = _complement(unseen), copies - 1
            seen, F, C = seen @ rest, rest.T @ F @ rest, C @ rest
    return Split(scales, scaled, seen, _complement(seen))


def readable(basis: Matrix, scales: Vector) -> Matrix:
    """Rows that span the same space in the user's units, each with few states and led by a 1."""
    if not basis.shape[1]:
        return np.zeros((0, len(scales)))
    # Near ties go to the first state, so that rounding does not decide.
    lean = 1 - 1e-6 * np.arange(len(scales)) / len(scales)
    pivots = np.sort(qr(basis.T * lean, pivoting=True, mode="r")[-1][: basis.shape[1]])
    rows = np.linalg.solve(basis[pivots].T, basis.T)
    rows = np.where(np.abs(rows) > _NEGLIGIBLE, rows, 0.0) * scales
    leading = rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)]
    return np.asarray(rows / leading[:, None] + 0.0)


def _unit_rows(C: Matrix) -> Matrix:
    return C / or_one(np.abs(C).max(axis=1, initial=0.0))[:, None]


def _complement(basis: Matrix) -> Matrix:
    return np.asarray(null_space(basis.T) if basis.size else np.eye(len(basis)), dtype=np.float64)


def _suspects(F: Matrix, C: Matrix) -> Iterator[tuple[complex, int]]:
    """The modes that may be hidden, each with how often it repeats.

    Rounding scatters a repeated mode, but leaves the mean of its copies in place. The modes come
    from F as it is: once it has been rotated, those of a long dead time are scattered anywhere.
    """
    modes, vectors = np.linalg.eig(F)
    distance, alike = np.abs(modes - modes[:, None]), np.abs(vectors.conj().T @ vectors) > 0.99
    groups: dict[tuple[int, ...], None] = {}
    for near in (distance < 1e-7, *((distance < reach) & alike for reach in (1e-5, 1e-3, 1e-1))):
        count, labels = connected_components(near | (distance < 1e-7), directed=False)
        groups |= {tuple(np.flatnonzero(labels == label)): None for label in range(count)}
    faint = np.linalg.norm(C @ vectors, axis=0) < _FAINT
    for group in sorted(groups, key=len, reverse=True):
        if len(group) > 1 or faint[group[0]]:
            yield complex(modes[[*group]].mean()), len(group)
    for at in np.flatnonzero(
        faint & ((distance < 1e-7).sum(axis=1) > 1) & ((distance == 0).sum(axis=1) == 1)
    ):
        yield complex(modes[at]), 1  # distinct after all, though very near another


def _unseen(F: Matrix, C: Matrix, mode: complex, tolerance: float) -> Matrix:
    """A real, orthonormal basis of the eigenvectors for `mode` that give no reading."""
    for _ in range(2):
        shift = mode if abs(mode.imag) > tolerance else mode.real
        _, gaps, rows = np.linalg.svd(
            np.vstack([F - shift * np.eye(len(F)), C]), full_matrices=False
        )
        if not tolerance < gaps[-1] < _FAINT:
            break
        mode = complex(rows[-1] @ F @ rows[-1].conj())  # it may only have been a little off
    vectors = rows[gaps <= tolerance].T
    both = np.hstack([vectors.real, vectors.imag])
    return np.asarray(orth(both, rcond=_FAINT) if both.size else both, dtype=np.float64)
