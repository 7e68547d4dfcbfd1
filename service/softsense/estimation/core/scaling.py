"""Scales that take the units out of a model, so that no tolerance depends on them."""

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector

_RANK_TOLERANCE = 1e-10


def rate_of(A: Matrix) -> tuple[Matrix, float]:
    """A less its mean eigenvalue, and the size of that. Neither size nor shift depends on units.

    A slow plant's A is nearly I; what tells its modes apart is what is left after the shift.
    """
    shift = float(np.trace(A)) / max(len(A), 1)
    F = A - shift * np.eye(len(A))
    size = float(np.abs(np.linalg.eigvals(np.abs(F))).max(initial=0.0))
    return F, max(size, 1e-6 * abs(shift)) or 1.0


def unit_scales(
    A: Matrix, C: Matrix, B: Matrix | None = None, *, free_rows: bool = False
) -> Vector:
    """A unit t for each state that brings the entries of A, C t and B / t nearest to one size.

    It is least squares on logarithms, so a change of units changes t alone. With `free_rows`, the
    rows of C have unknown units too; otherwise C and B must be free of units on their far sides.
    """
    n, (F, rate) = len(A), rate_of(A)
    B = np.zeros((n, 0)) if B is None else B
    ground = n + len(C)
    links = np.zeros((ground + 1, ground + 1))  # entry (i, j) is scaled by t[j] / t[i]
    links[:n, :n] = np.abs(F - np.diag(np.diag(F))) / rate
    if free_rows:
        links[n:ground, :n] = np.abs(C)
    else:
        links[ground, :n] = np.abs(C).max(axis=0, initial=0.0)
    links[:n, ground] = np.abs(B).max(axis=1, initial=0.0)
    scales = _even_out(links)
    return np.asarray(scales[:n] / scales[ground])


def scaled_rank(matrix: Matrix) -> int:
    """The rank, whatever the units of the rows and of the columns."""
    scaled, _, _ = equilibrated(matrix)
    return int((np.linalg.svd(scaled, compute_uv=False) > _RANK_TOLERANCE).sum())


def equilibrated(matrix: Matrix) -> tuple[Matrix, Vector, Vector]:
    """`matrix / rows[:, None] * columns`, with entries of at most 1; and `rows` and `columns`."""
    count = len(matrix)
    links = np.zeros((sum(matrix.shape),) * 2)
    links[:count, count:] = np.abs(matrix)
    rows, columns = np.split(_even_out(links), [count])
    for _ in range(8):  # lets the large entries lead, since a tiny one may be mere rounding
        size = np.abs(matrix / rows[:, None] * columns)
        rows = rows * np.sqrt(or_one(size.max(axis=1, initial=0.0)))
        columns = columns / np.sqrt(or_one(size.max(axis=0, initial=0.0)))
    return matrix / rows[:, None] * columns, rows, columns


def rest_matrix(A: Matrix) -> Matrix:
    """I - A, with an exact zero where A is 1 but for rounding."""
    rest = np.eye(len(A)) - A
    np.fill_diagonal(rest, np.where(np.abs(np.diag(rest)) < 1e-14, 0.0, np.diag(rest)))
    return rest


def or_one(scales: Vector) -> Vector:
    return np.where(scales > 0, scales, 1.0)


def _even_out(links: Matrix) -> Vector:
    """The t that minimises the sum of log(links[i, j] t[j] / t[i])^2 over the nonzero links."""
    present = links > 0
    logs = np.log(np.where(present, links, 1.0))
    both = present.astype(np.float64) + present.T
    laplacian = np.diag(both.sum(axis=1)) - both
    solution = np.linalg.lstsq(laplacian, logs.sum(axis=1) - logs.sum(axis=0), rcond=1e-10)[0]
    return np.asarray(np.exp(np.clip(solution, -300, 300)), dtype=np.float64)
