"""Fitting an innovation model by its prediction errors, which is maximum likelihood.

    x(k+1) = A x + B u + K e + d,    e = y - C x - D u - f,    minimise  log det(sum e e' / N)

The model is one matrix, which takes [x, u, e, 1] to the next x above and to y less e below:

    [[A, B, K, d],
     [C, D, 0, f]]

A structure makes that matrix, and the first state, from a vector of parameters. A missing reading
has no error, so the predictor coasts over it.

A predictor that hardly forgets fits one record well and the next badly, since it cannot correct
an offset that the first never had. So its modes are penalised for being slow against the record.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit

_LEAST_VARIANCE = 1e-12  # of an error, against that of its measurement
_SETTLED = 0.02  # a step's gain in log-likelihood
_STEP = 1e-7
_MEMORIES = 30  # the record must be so many times as long as the predictor remembers


@dataclass(frozen=True)
class Record:
    """Standardised. NaN marks a missing reading."""

    y: Matrix
    u: Matrix
    skipped: int = 0  # first samples, which serve only as the past of delayed inputs


@dataclass(frozen=True)
class Structure:
    """`build` gives the first state and then the matrix, flat. `free` are the entries it moves."""

    order: int
    build: Callable[[Vector], Vector]
    free: Integers
    is_direct: bool = False  # the parameters are those entries themselves


@dataclass(frozen=True)
class Fit:
    parameters: Vector
    system: Matrix
    states: Matrix  # (samples, order)
    Re: Matrix
    cost: float  # minus the log-likelihood, with the penalty; infinite if it cannot predict


def evaluate(structure: Structure, parameters: Vector, record: Record) -> Fit:
    return _evaluated(structure, parameters, record)[0]


def refine(structure: Structure, start: Vector, record: Record, rounds: int) -> Fit:
    """By Levenberg and Marquardt's method, whose damping also copes with spare parameters."""
    (fit, errors), damping = _evaluated(structure, start, record), 1e-3
    for _ in range(rounds if math.isfinite(fit.cost) else 0):
        hessian, gradient, _ = _normal_equations(structure, fit, errors, record)
        if not np.isfinite(hessian).all():
            break
        size = np.sqrt(hessian.diagonal() + 1e-12 * hessian.diagonal().max() + 1e-300)
        eigenvalues, axes = np.linalg.eigh(hessian / size / size[:, None])
        while damping < 1e6:
            step = (
                axes @ (axes.T @ (gradient / size) / (np.maximum(eigenvalues, 0) + damping)) / size
            )
            tried, tried_errors = _evaluated(structure, fit.parameters - step, record)
            if tried.cost < fit.cost:
                break
            damping *= 5
        else:
            break
        gain, fit, errors = fit.cost - tried.cost, tried, tried_errors
        if gain < _SETTLED and damping < 1e-5:
            break
        damping = max(damping / 8, 1e-12)
    return fit


def variances(structure: Structure, fit: Fit, record: Record, by_system: Matrix) -> Vector:
    """Of some functions of the model, to first order. `by_system` has each one's gradient."""
    errors = _evaluated(structure, fit.parameters, record)[1]
    hessian, _, moves = _normal_equations(structure, fit, errors, record)
    gradients = np.pad(by_system.reshape(len(by_system), -1), ((0, 0), (structure.order, 0)))
    gradients = gradients[:, structure.free] @ moves.T
    if not np.isfinite(hessian).all():
        return np.full(len(by_system), np.inf)
    size = np.sqrt(hessian.diagonal() + 1e-12 * hessian.diagonal().max() + 1e-300)
    eigenvalues, axes = np.linalg.eigh(hessian / size / size[:, None])
    return np.asarray(np.square(gradients / size @ axes) @ (1 / np.maximum(eigenvalues, 1e-12)))


def _normal_equations(
    structure: Structure, fit: Fit, errors: Matrix, record: Record
) -> tuple[Matrix, Vector, Matrix]:
    """The cost's Hessian and gradient by the parameters; and how those move the free entries."""
    whiten, seen = np.linalg.inv(np.linalg.cholesky(fit.Re)), ~np.isnan(record.y)
    jacobian = _error_jacobian(
        fit.system, fit.states, record.u, errors, seen, structure.free, whiten
    ).reshape(-1, len(structure.free))
    hessian, gradient = jacobian.T @ jacobian, jacobian.T @ (errors @ whiten.T).ravel()
    excess, excess_jacobian = _slowness(fit.system, structure.order, len(errors))
    excess_jacobian = np.pad(excess_jacobian, ((0, 0), (structure.order, 0)))[:, structure.free]
    hessian += excess_jacobian.T @ excess_jacobian
    gradient += excess @ excess_jacobian
    nudges = np.eye(len(fit.parameters))
    if structure.is_direct:
        return hessian, gradient, nudges
    moved = [structure.build(each) for each in fit.parameters + _STEP * nudges]
    moves = (moved - structure.build(fit.parameters))[:, structure.free] / _STEP
    return moves @ hessian @ moves.T, moves @ gradient, moves


def _evaluated(structure: Structure, parameters: Vector, record: Record) -> tuple[Fit, Matrix]:
    n, (p, m) = structure.order, (record.y.shape[1], record.u.shape[1])
    flat = structure.build(parameters)
    system = flat[n:].reshape(n + p, n + m + p + 1)
    states, errors = _predict(system, flat[:n], record.u, record.y)
    Re, cost = np.eye(p), math.inf
    if np.isfinite(system).all() and np.abs(errors).max() < 1e50:
        excess = _slowness(system, n, len(errors))[0]
        counts = (~np.isnan(record.y)).sum(axis=0)
        Re = errors.T @ errors / np.sqrt(np.outer(counts, counts))
        Re += np.diag(_LEAST_VARIANCE + 1e-10 * Re.diagonal())
        cost = float(counts @ np.log(np.linalg.cholesky(Re).diagonal()) + excess @ excess / 2)
    return Fit(parameters, system, states, Re, cost), errors


def _slowness(system: Matrix, n: int, count: int) -> tuple[Vector, Matrix]:
    """By how much each mode of A - K C is too slow, and the Jacobian of that by the matrix."""
    p = len(system) - n
    K, C = system[:n, -1 - p : -1], system[n:, :n]
    modes, right = np.linalg.eig(system[:n, :n] - K @ C)
    excess = (np.abs(modes) - max(1 - _MEMORIES / count, 0.9)) * count / 2
    slow = np.flatnonzero(excess > 0)
    jacobian = np.zeros((len(slow), *system.shape))
    left = np.linalg.pinv(right) if len(slow) else right
    for row, at in zip(jacobian, slow, strict=True):
        by_A = (np.outer(left[at], right[:, at]) * np.conj(modes[at])).real / abs(modes[at])
        row[:n, :n], row[:n, -1 - p : -1], row[n:, :n] = by_A, -by_A @ C.T, -K.T @ by_A
    return excess[slow], jacobian.reshape(len(slow), system.size) * count / 2


@jit(nogil=True)
def _predict(system: Matrix, x0: Vector, u: Matrix, y: Matrix) -> tuple[Matrix, Matrix]:
    n, m, p = len(x0), u.shape[1], y.shape[1]
    states, errors, z = np.empty((len(y), n)), np.zeros((len(y), p)), np.ones(n + m + p + 1)
    x = x0.copy()
    for k in range(len(y)):
        for i in range(n):
            states[k, i] = z[i] = x[i]
        for i in range(m):
            z[n + i] = u[k, i]
        for i in range(p):
            if not math.isnan(y[k, i]):
                e = y[k, i] - system[n + i, -1]
                for j in range(n + m):
                    e -= system[n + i, j] * z[j]
                errors[k, i] = e
            z[n + m + i] = errors[k, i]
        for i in range(n):
            total = 0.0
            for j in range(len(z)):
                total += system[i, j] * z[j]
            x[i] = total
    return states, errors


@jit(nogil=True)
def _error_jacobian(
    system: Matrix,
    states: Matrix,
    u: Matrix,
    errors: Matrix,
    seen: Matrix,
    free: Integers,
    whiten: Matrix,
) -> Matrix:
    """(samples, measurements, free): of the whitened errors, by each free entry."""
    (count, n), m, p, d = states.shape, u.shape[1], errors.shape[1], len(free)
    width = system.shape[1]
    jacobian, z = np.zeros((count, p, d)), np.ones(width)
    dx, de, after = np.zeros((n, d)), np.zeros((p, d)), np.zeros((n, d))
    rows, columns = (free - n) // width, (free - n) % width
    for at in range(d):
        if free[at] < n:
            dx[free[at], at] = 1.0
    for k in range(count):
        for j in range(width - 1):
            z[j] = states[k, j] if j < n else u[k, j - n] if j < n + m else errors[k, j - n - m]
        de.fill(0.0)
        after.fill(0.0)
        for at in range(d):
            if 0 <= rows[at] < n:
                after[rows[at], at] = z[columns[at]]
            elif rows[at] >= n and seen[k, rows[at] - n]:
                de[rows[at] - n, at] = -z[columns[at]]
        for i in range(p):
            for j in range(n if seen[k, i] else 0):
                _add(de, i, -system[n + i, j], dx, j)
            for j in range(i + 1):
                _add(jacobian[k], i, whiten[i, j], de, j)
        for i in range(n):
            for j in range(n):
                _add(after, i, system[i, j], dx, j)
            for j in range(p):
                _add(after, i, system[i, n + m + j], de, j)
        dx, after = after, dx
    return jacobian


@jit(inline="always")
def _add(to: Matrix, row: int, weight: float, source: Matrix, source_row: int) -> None:
    if weight != 0.0:
        for at in range(to.shape[1]):
            to[row, at] += weight * source[source_row, at]
