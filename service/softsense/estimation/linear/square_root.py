"""The square-root filter: it keeps L, with P = L L', and changes it by orthogonal steps alone.

The measurement update for one reading, by Givens rotations; and the time update, by Householder
reflections. Each arrow is a multiplication from the right by an orthogonal matrix:

    [[sqrt(r), c L],        [[sqrt(s),    0 ],
     [0,       L  ]]   ->    [K sqrt(s),  L+]],      [A L, sqrt(G Q G')]  ->  [L+, 0]

P then cannot turn indefinite, and spans twice the orders of magnitude that the covariance form can.
"""

import math

import numpy as np

from softsense.estimation.core.arrays import EPS, Matrix, Vector, root_of
from softsense.estimation.core.interface import Checkpoint
from softsense.estimation.core.jit import jit
from softsense.estimation.core.model import Belief
from softsense.estimation.kernels.filter_steps import (
    KernelInput,
    KernelModel,
    close_sample,
    extend,
    failed_variance,
    gather,
    is_wild,
    log_density,
    multiply,
    nearest_turn,
    predict_mean,
    set_terms,
)
from softsense.estimation.kernels.reporting import (
    KernelOutput,
    finish_report,
    record_innovation,
)
from softsense.estimation.linear.base import LinearEstimator


class SquareRootEstimator(LinearEstimator):
    def _loop(
        self,
        kernel_model: KernelModel,
        x: Vector,
        P: Matrix,
        z: Vector,
        Z: Matrix,
        data: KernelInput,
        out: KernelOutput,
    ) -> float:
        return _run(kernel_model, x, P, z, Z, data, out)

    def _cov_or_root(self, covariance: Matrix) -> Matrix:
        return root_of(covariance)

    def _covariance(self, cov_or_root: Matrix) -> Matrix:
        product = cov_or_root @ cov_or_root.swapaxes(-1, -2)
        return product / 2 + product.swapaxes(-1, -2) / 2

    def _propagated(self, A: Matrix, cov_or_root: Matrix, noise: Matrix) -> Matrix:
        wide, root = np.hstack([A @ cov_or_root, noise]), np.empty(A.shape)
        _triangularise(wide, root)
        return root

    def _checkpoint(self, x: Vector, cov_or_root: Matrix) -> Checkpoint:
        return Checkpoint(Belief._computed(x, self._covariance(cov_or_root)), {"root": cov_or_root})

    def _cov_or_root_at(self, checkpoint: Checkpoint) -> Matrix:
        return checkpoint.memory["root"]


@jit(nogil=True, error_model="numpy")
def _run(
    model: KernelModel,
    x: Vector,
    L: Matrix,
    z: Vector,
    Z: Matrix,
    data: KernelInput,
    out: KernelOutput,
) -> float:
    n, size = len(x), len(z)
    gain, wide = np.empty(size), np.empty((n, size + n))
    readings = np.empty((data.y.shape[1] + len(data.lab_row), 5))
    log_likelihood, result, taken = 0.0, 0, 0
    for k in range(len(data.y)):
        extend(x, L, model.carried, z, Z)
        set_terms(model.rows, data.term_rows, data.terms, k)
        count, result = gather(model, data, k, result, readings)
        term = 0.0
        for i in range(count):
            row, y, r_uncorrelated, r_total = (
                int(readings[i, 0]),
                readings[i, 1],
                readings[i, 2],
                readings[i, 3],
            )
            y = nearest_turn(model, z, row, y)
            e, s = _update(z, Z, model.rows[row], y, r_uncorrelated, r_total, gain)
            record_innovation(out, taken, k, row, int(readings[i, 4]), e, s, gain, 1.0)
            term += log_density(e, s)
            taken += 1
        predict_mean(model, z, data.drive, k, x)
        multiply(model.F, Z, size, wide)
        for i in range(n):
            for j in range(n):
                wide[i, size + j] = model.GQGt[i, j]
        _triangularise(wide, L)
        log_likelihood += close_sample(model, x, L, z, Z, data, k, term, out, True)
    finish_report(out)
    return log_likelihood


@jit(error_model="numpy")
def _update(
    z: Vector, Z: Matrix, c: Vector, y: float, r: float, r_total: float, gain: Vector
) -> tuple[float, float]:
    """Rotate [[sqrt(r), c Z], [0, Z]] until the top row is [sqrt(s), 0]. Returns e and s."""
    size, e, std = len(z), y, math.sqrt(r)
    for i in range(size):
        e -= c[i] * z[i]
        gain[i] = 0.0
    if is_wild(e, r_total):
        return e, failed_variance(y, e)
    for j in range(size):
        seen = 0.0
        for i in range(size):
            seen += c[i] * Z[i, j]
        if seen != 0.0:
            length = math.hypot(std, seen)
            cos, sin, std = std / length, seen / length, length
            for i in range(size):
                gain[i], Z[i, j] = cos * gain[i] + sin * Z[i, j], cos * Z[i, j] - sin * gain[i]
    if not std > 0.0 or is_wild(std, EPS**0.25 * r_total):
        return e, math.nan
    for i in range(size):
        gain[i] /= std
        z[i] += gain[i] * e
    return e, std * std


@jit(error_model="numpy")
def _triangularise(wide: Matrix, L: Matrix) -> None:
    """Find the triangular L with L L' = wide wide', by Householder steps that spoil `wide`."""
    n, width = wide.shape
    for i in range(n):
        largest = i  # reflecting onto the largest entry keeps the small ones accurate
        for j in range(i, width):
            if abs(wide[i, j]) > abs(wide[i, largest]):
                largest = j
        for row in range(i, n):
            wide[row, i], wide[row, largest] = wide[row, largest], wide[row, i]
        pivot, length = wide[i, i], 0.0
        if pivot != 0.0:
            for j in range(i, width):
                wide[i, j] /= pivot
                length += wide[i, j] ** 2
            length = math.sqrt(length)
            wide[i, i] += length
            for row in range(i + 1, n):
                share = 0.0
                for j in range(i, width):
                    share += wide[row, j] * wide[i, j]
                share /= length * wide[i, i]
                for j in range(i, width):
                    wide[row, j] -= share * wide[i, j]
        for j in range(n):
            L[i, j] = wide[i, j] if j < i else 0.0
        L[i, i] = -length * pivot
