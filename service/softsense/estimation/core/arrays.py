"""Array types, and the checks that turn a caller's numbers into them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

from softsense.estimation.core.errors import ModelError

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Complexes: TypeAlias = NDArray[np.complex128]

EPS = float(np.finfo(np.float64).eps)

# Covariances are judged as correlations, so that no verdict depends on units.
_ASYMMETRY = 1e-9
_NEGATIVE_EIGENVALUE = 1e-10
_SINGULAR_EIGENVALUE = 1e-13


def checked(
    name: str, value: ArrayLike, shape: tuple[int | None, ...], *, missing: bool = False
) -> Matrix:
    """Copy `value` as floats of exactly this shape. None is any length; `missing` allows NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ModelError(name, "must hold real numbers, in rows of equal length.") from None
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        wanted_shape = str(shape).replace("None", "any")
        raise ModelError(name, f"has shape {array.shape}, but must have shape {wanted_shape}.")
    if missing and np.isinf(array).any():
        raise ModelError(name, "holds an infinity. Mark a missing value with NaN.")
    if not missing and not np.isfinite(array).all():
        raise ModelError(name, "holds NaN or an infinity. Give finite numbers.")
    return array


def checked_or_zero(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Matrix:
    """Like `checked`, with zeros for a matrix that was left out."""
    return np.zeros(shape) if value is None else checked(name, value, shape)


def square(name: str, value: ArrayLike) -> Matrix:
    """Copy `value` as a square matrix of any size."""
    matrix = checked(name, value, (None, None))
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(name, f"has shape {matrix.shape}, but must be square.")
    return matrix


def covariance(name: str, value: ArrayLike, size: int, *, definite: bool = False) -> Matrix:
    """Copy `value` as a symmetric, positive semidefinite (or definite) matrix."""
    matrix = checked(name, value, (size, size))
    if (np.diag(matrix) < 0).any():
        raise ModelError(name, "has a negative variance on its diagonal. Give 0 or more.")
    std = np.sqrt(np.diag(matrix))
    uneven = np.argwhere(np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(std, std))
    if len(uneven):
        i, j = uneven[0]
        raise ModelError(
            name,
            f"is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]}, "
            f"but row {j + 1}, column {i + 1} is {matrix[j, i]}. Make them equal.",
        )
    matrix = symmetric(matrix)
    if not is_semidefinite(matrix):
        raise ModelError(
            name,
            "is not positive semidefinite: it implies a correlation beyond 1. "
            "Make the entries off the diagonal smaller, or give them with more digits.",
        )
    if definite and _least_eigenvalue(matrix) < _SINGULAR_EIGENVALUE:
        raise ModelError(
            name,
            "is singular: it says that a reading, or a combination of readings, has no noise. "
            "Give each reading some noise of its own, however small.",
        )
    return matrix


def is_semidefinite(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is a covariance, up to rounding."""
    return _least_eigenvalue(matrix) >= -_NEGATIVE_EIGENVALUE


def symmetric(matrix: Matrix) -> Matrix:
    """The symmetric part of a matrix."""
    return matrix / 2 + matrix.T / 2


def root_of(matrix: Matrix) -> Matrix:
    """A square L with L L' = `matrix`, a covariance that may be singular."""
    std = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    root = np.diag(std)
    live = np.flatnonzero(std)
    correlation = matrix[np.ix_(live, live)] / std[live] / std[live, None]
    # Group by group, so that rounding links no noises that are independent.
    count, groups = connected_components(correlation != 0, directed=False)
    for group in range(count if count < len(live) else 0):
        inside = groups == group
        sizes, vectors = np.linalg.eigh(correlation[np.ix_(inside, inside)])
        sizes = np.where(sizes > len(sizes) * EPS * sizes[-1], sizes, 0.0)
        root[np.ix_(live[inside], live[inside])] = (
            std[live[inside], None] * vectors * np.sqrt(sizes)
        )
    return root


def _least_eigenvalue(matrix: Matrix) -> float:
    """Of the correlation matrix; minus infinity if an exactly known variable covaries."""
    std = np.sqrt(np.diag(matrix))
    if matrix[std == 0].any():
        return -np.inf
    scale = np.where(std == 0, 1.0, std)
    with np.errstate(over="ignore"):
        correlation = np.clip(matrix / scale / scale[:, None], -2, 2)
    return float(np.linalg.eigvalsh(correlation).min(initial=1.0))
