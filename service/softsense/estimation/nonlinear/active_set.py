"""The likeliest path inside the bounds, from the one that ignores them.

With S the covariance of the whole path, a bound that acts on entry a pushes the path along column
a of S. The pushes are found by Lawson and Hanson's active set, and a column costs one more pass of
the smoother's means. So S itself is never formed.
"""

from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.nonlinear.innovations import cholesky

_MET = 1e-8  # standard deviations
_RIDGE = 1e-12  # lets a bound take the place of those on which it depends


class Filtered(NamedTuple):
    """A filter's run over the horizon."""

    Ps: Matrix  # (samples, n, n), after each one's readings
    Fs: Matrix  # the Jacobian of the step from each
    ends: Integers  # of each sample's readings, in the next three
    K: Matrix
    C: Matrix
    s: Vector


@jit(error_model="numpy")
def smooth_means(run: Filtered, e: Vector, path: Matrix, sample: int, state: int) -> None:
    """Bryson and Frazier's backward pass, for innovations `e`, and a unit pull on one entry."""
    count, n = path.shape
    r_adjoint, before = np.zeros(n), np.empty(n)
    for j in range(count - 1, -1, -1):
        for i in range(n):
            for m in range(n):
                path[j, i] += run.Ps[j, i, m] * r_adjoint[m]
        r_adjoint[state] += j == sample
        for at in range(run.ends[j] - 1, (run.ends[j - 1] if j else 0) - 1, -1):
            share = e[at] / run.s[at]
            for i in range(n):
                share -= run.K[at, i] * r_adjoint[i]
            for i in range(n):
                r_adjoint[i] += run.C[at, i] * share
        for i in range(n if j else 0):
            before[i] = 0.0
            for m in range(n):
                before[i] += run.Fs[j - 1, m, i] * r_adjoint[m]
        r_adjoint, before = before, r_adjoint


@jit(error_model="numpy")
def _column(run: Filtered, sample: int, state: int, path: Matrix) -> None:
    """The covariance of the path with one of its entries."""
    (count, n), e = path.shape, np.zeros(len(run.s))
    path.fill(0.0)
    for i in range(n):
        path[sample, i] = run.Ps[sample, i, state]
    for j in range(sample + 1, count):
        for i in range(n):
            for m in range(n):
                path[j, i] += run.Fs[j - 1, i, m] * path[j - 1, m]
        for at in range(run.ends[j - 1], run.ends[j]):
            for i in range(n):
                e[at] -= run.C[at, i] * path[j, i]
            for i in range(n):
                path[j, i] += run.K[at, i] * e[at]
    smooth_means(run, e, path, sample, state)


@jit(error_model="numpy")
def keep_within(run: Filtered, low: Vector, high: Vector, path: Matrix, std: Matrix) -> bool:
    """In place. False if the bounds cannot be met, or rounding is in the way."""
    (count, n), size = path.shape, 0
    free, columns = path.copy(), np.empty((path.size, count, n))
    places = np.empty((path.size + 1, 3), np.int64)  # of those that act: sample, state and side
    pushes, gaps = np.empty(path.size + 1), np.empty(path.size + 1)
    for _ in range(4 * path.size):
        worst = _MET
        for j in range(count):
            for i in range(n):
                beyond = max(low[i] - path[j, i], path[j, i] - high[i])
                if beyond > worst * std[j, i] + 1e-14 * abs(path[j, i]):
                    worst, side = beyond / std[j, i], 1 if path[j, i] < low[i] else -1
                    places[size, 0], places[size, 1], places[size, 2] = j, i, side
                    gaps[size] = side * ((low[i] if side > 0 else high[i]) - free[j, i])
        if worst == _MET:
            for j in range(count):
                for i in range(n):
                    path[j, i] = min(max(path[j, i], low[i]), high[i])
            return True
        if size == path.size or not worst < 1e12:
            return False
        _column(run, places[size, 0], places[size, 1], columns[size])
        pushes[size] = 0.0
        size = _balance(columns, places, gaps, pushes, size + 1)
        if size <= 0:
            return False
        for j in range(count):
            for i in range(n):
                path[j, i] = free[j, i]
                for a in range(size):
                    path[j, i] += places[a, 2] * pushes[a] * columns[a, j, i]
    return False


@jit(error_model="numpy")
def _balance(columns: Matrix, places: Integers, gaps: Vector, pushes: Vector, size: int) -> int:
    """The pushes that close the gaps. A bound that would pull is let go. Returns how many stay."""
    while size:
        gram, root, wanted = np.empty((size, size)), np.empty((size, size)), gaps[:size].copy()
        for a in range(size):
            for b in range(size):
                gram[a, b] = places[a, 2] * places[b, 2] * columns[a, places[b, 0], places[b, 1]]
            gram[a, a] *= 1 + _RIDGE
        if not cholesky(gram, root):
            return -1
        for a in range(size):
            for b in range(a):
                wanted[a] -= root[a, b] * wanted[b]
            wanted[a] /= root[a, a]
        share, freed = 1.0, -1
        for a in range(size - 1, -1, -1):
            for b in range(a + 1, size):
                wanted[a] -= root[b, a] * wanted[b]
            wanted[a] /= root[a, a]
            if wanted[a] < 0 and pushes[a] / (pushes[a] - wanted[a]) < share:
                share, freed = pushes[a] / (pushes[a] - wanted[a]), a
        for a in range(size):
            pushes[a] += share * (wanted[a] - pushes[a])
        if freed < 0:
            return size if np.isfinite(wanted).all() else -1
        size -= 1
        for a in range(freed, size):
            for j in range(columns.shape[1]):
                for i in range(columns.shape[2]):
                    columns[a, j, i] = columns[a + 1, j, i]
            gaps[a], pushes[a] = gaps[a + 1], pushes[a + 1]
            for part in range(3):
                places[a, part] = places[a + 1, part]
    return 0
