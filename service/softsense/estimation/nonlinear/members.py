"""What is done to a cloud of members at each sample, compiled. A member is a column."""

import math

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.nonlinear.innovations import substitute


@jit(nogil=True, error_model="numpy")
def anomalies(X: Matrix, weights: Vector) -> tuple[Vector, Matrix]:
    """The mean, and A such that A A' is the covariance, with Bessel's correction."""
    mean, A, spare = np.empty(len(X)), np.empty(X.shape), 1.0
    for weight in weights:
        spare -= weight * weight
    scales = np.sqrt(weights / max(spare, 1e-3))
    for i in range(len(X)):
        total = 0.0  # from the first member, so that members that agree have no spread at all
        for at in range(len(weights)):
            total += weights[at] * (X[i, at] - X[i, 0])
        mean[i] = X[i, 0] + total
        for at in range(len(weights)):
            A[i, at] = scales[at] * (X[i, at] - mean[i])
    return mean, A


@jit(nogil=True, error_model="numpy")
def describe(X: Matrix, Y: Matrix, weights: Vector) -> Matrix:
    """The means of the states and then of the readings; and under them, their deviations."""
    found = np.empty((2, len(X) + len(Y)))
    for first, part in ((0, X), (len(X), Y)):
        mean, A = anomalies(part, weights)
        for i in range(len(part)):
            found[0, first + i], found[1, first + i] = mean[i], math.sqrt(_dot(A, i, A, i))
    return found


@jit(nogil=True)
def clip(X: Matrix, low: Vector, high: Vector) -> bool:
    """In place. Returns whether all are finite."""
    size = 0.0
    for i in range(len(X)):
        for at in range(X.shape[1]):
            size += abs(X[i, at])
            if X[i, at] < low[i] or X[i, at] > high[i]:
                X[i, at] = low[i] if X[i, at] < low[i] else high[i]
    return math.isfinite(size)


@jit(nogil=True, error_model="numpy")
def decorrelate(noise: Matrix, X: Matrix, weights: Vector, own_variance: Vector) -> None:
    """Take from unit noise its mean, and what it shares with the states by chance.

    Such a chance correlation would let a reading move a state of which it says nothing, and over a
    day those moves add up. With few members, only the states that forget most slowly are spared.
    `own_variance` is what the process noise adds to each.
    """
    count, scales = len(weights), np.sqrt(weights)
    A = anomalies(X, weights)[1]
    sizes, speeds = np.empty(len(A)), np.empty(len(A))
    for i in range(len(A)):
        sizes[i] = _dot(A, i, A, i)
        speeds[i] = own_variance[i] / sizes[i] if sizes[i] else math.inf
    effective = 1 / np.dot(weights, weights)
    basis, used = np.empty((min(len(X), int(effective / 3)) + 1, count)), 1
    for at in range(count):
        basis[0, at] = scales[at]
    plain = np.ones(basis.shape)  # the same rows, over `scales`
    for _ in range(len(A)):
        i = int(speeds.argmin())
        if used == len(basis) or speeds[i] == math.inf:
            break
        speeds[i] = math.inf
        for at in range(count):
            plain[used, at] = X[i, at] - X[i, 0]
            basis[used, at] = scales[at] * plain[used, at]
        for earlier in range(used):
            shared = _dot(basis, used, basis, earlier)
            _subtract(basis, used, shared, basis, earlier)
            _subtract(plain, used, shared, plain, earlier)
        size = _dot(basis, used, basis, used)
        if size > 1e-12 * sizes[i]:
            _subtract(basis, used, 1 - size**-0.5, basis, used)
            _subtract(plain, used, 1 - size**-0.5, plain, used)
            used += 1
    shares = np.dot(noise * scales, basis[:used].T)
    shared_part = np.dot(shares, plain[:used])
    restored = math.sqrt(max(effective - 1, 1.0) / max(effective - used, 1.0))
    for row in range(len(noise)):
        for at in range(count):
            noise[row, at] = restored * (noise[row, at] - shared_part[row, at])


@jit(nogil=True, error_model="numpy")
def kalman_update(
    X: Matrix,
    A_y: Matrix,
    weights: Vector,
    root: Matrix,
    R_root: Matrix,
    white: Vector,
    widest: Vector,
) -> Matrix:
    """The members after readings whose anomalies are `A_y`, in Andrews' square-root form.

        mean <- mean + W white,   A <- A - W (root + R_root)^-1 A_y,   W = A A_y' root'^-1

    Here `root` is that of the innovations' covariance. No reading is perturbed, which would add a
    sampling error. The weights must be equal.

    By chance correlations, a reading takes a share of each state's variance, and adds as much to
    its error. Twice that is given back to each whose deviation is under `widest`.
    """
    whitened, shrunk = A_y.copy(), A_y.copy()
    substitute(root, whitened)
    substitute(root + R_root, shrunk)
    for row in range(len(A_y)):
        for at in range(len(weights)):
            shrunk[row, at] = white[row] - math.sqrt(len(weights) - 1) * shrunk[row, at]
    moves: Matrix = np.dot(np.dot(anomalies(X, weights)[1], whitened.T), shrunk)
    after, taken = X + moves, 0.0
    for row in range(len(A_y)):
        taken += 1 - (R_root[row, row] / root[row, row]) ** 2
    if widest.any():
        (mean, A), growth = anomalies(after, weights), math.sqrt(1 + 2 * taken * weights[0]) - 1
        for i in range(len(X)):
            for at in range(len(weights) if _dot(A, i, A, i) < widest[i] ** 2 else 0):
                after[i, at] += growth * (after[i, at] - mean[i])
    return after


@jit(fastmath={"reassoc"})  # so that its sum uses vector instructions
def _dot(A: Matrix, i: int, B: Matrix, j: int) -> float:
    total = 0.0
    for at in range(A.shape[1]):
        total += A[i, at] * B[j, at]
    return total


@jit()
def _subtract(A: Matrix, i: int, share: float, B: Matrix, j: int) -> None:
    for at in range(A.shape[1]):
        A[i, at] -= share * B[j, at]
