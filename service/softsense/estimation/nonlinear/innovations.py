"""A sample's readings against a spread of predictions, for filters that take them together."""

import math

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import LOG_TWO_PI
from softsense.estimation.kernels.wrapping import turns


@jit(error_model="numpy")
def cholesky(S: Matrix, L: Matrix) -> bool:
    """False unless S is positive definite, but for rows that are all zero."""
    for i in range(len(S)):
        for j in range(len(S)):
            total = S[i, j] if j <= i else 0.0
            for m in range(j if j <= i else 0):
                total -= L[i, m] * L[j, m]
            if j == i and not (total > 0 or S[i, i] == 0):
                return False
            L[i, j] = math.sqrt(total) if j == i else total / L[j, j] if total else 0.0
    return True


@jit(error_model="numpy")
def whiten(L: Matrix, e: Vector, periods: Vector, seen: Matrix) -> float:
    """For innovations of covariance L L'. Returns their log-likelihood.

    `seen` gets each, given those before it, over its deviation; and under them, those deviations.
    One that wraps loses its whole turns, in `e` too.
    """
    total = 0.0
    for i in range(len(e)):
        own = e[i]
        for j in range(i):
            own -= L[i, j] * seen[0, j]
        whole = turns(own, periods[i])
        e[i] -= whole
        seen[0, i], seen[1, i] = (own - whole) / L[i, i], L[i, i]
        total -= (LOG_TWO_PI + seen[0, i] ** 2) / 2 + math.log(L[i, i])
    return total


@jit(error_model="numpy")
def substitute(L: Matrix, B: Matrix) -> None:
    """B becomes the solution of L X = B."""
    for i in range(len(L)):
        for j in range(i):
            for column in range(B.shape[1]):
                B[i, column] -= L[i, j] * B[j, column]
        for column in range(B.shape[1]):
            B[i, column] /= L[i, i]


@jit(error_model="numpy")
def remove_jumps(Y: Matrix, X: Matrix, x: Vector, y: Vector, C: Matrix, periods: Vector) -> None:
    """Y are the readings of the points X, and y and C the reading and the Jacobian at x.

    An equation with `mod` or `atan2` jumps between two points that are near each other. So each
    is moved by whole turns: to the tangent, if all then lie on it, and else to y.
    """
    for row in range(len(periods)):
        period, is_straight = periods[row], True
        for is_moving in range(2 if period else 0):
            for lane in range(X.shape[1]):
                off = Y[row, lane] - y[row]
                for i in range(len(x) if is_straight else 0):
                    off -= C[row, i] * (X[i, lane] - x[i])
                if is_moving:
                    Y[row, lane] -= turns(off, period)
                elif abs(off - turns(off, period)) > period / 8:
                    is_straight = False
