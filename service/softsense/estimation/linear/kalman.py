"""The time-varying Kalman filter, in covariance form.

The measurement update, for each reading y with its row c of C and its variance r:

    e = y - c x - D u - f,   s = c P c' + r,   K = P c' / s,   x <- x + K e,   P <- P - K s K'

The time update:

    x <- A x + B u + d,   P <- A P A' + G Q G'

A sample's readings are taken in turn on the rows of C P alone, and P then changes once. This
standard form loses as many digits as a reading is more precise than the belief. So a very precise
reading is taken by itself, in Joseph's form.
"""

import math

from softsense.estimation.core.arrays import EPS, Integers, Matrix, Vector
from softsense.estimation.core.jit import inline_kernel, jit, noinline_kernel
from softsense.estimation.kernels.filter_steps import (
    LOG_TWO_PI,
    KernelInput,
    KernelModel,
    offset,
)
from softsense.estimation.kernels.joseph import joseph_update
from softsense.estimation.kernels.reporting import (
    KernelOutput,
    finish_report,
    record_innovation,
    record_outcome,
)
from softsense.estimation.kernels.simd import (
    WIDEST,
    Width,
    broadcast,
    fma,
    load,
    store,
    times,
    width_for,
)
from softsense.estimation.kernels.tiled_matmul import (
    add_outer_products,
    add_row,
    columns_of,
    dot,
    mirror,
    multiply,
    multiply_lower,
    rows_of,
    set_row,
)
from softsense.estimation.kernels.tiled_model import (
    DIAGONAL,
    FILTERED,
    PRIOR,
    TiledModel,
    tile_model,
)
from softsense.estimation.kernels.wrapping import turns
from softsense.estimation.linear.base import LinearEstimator

_SHARP_FROM = 1e4  # innovation variance over reading variance
_SMALL, _LARGE = 1e-150, 1e150  # two numbers between these can be multiplied


class KalmanEstimator(LinearEstimator):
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
        return run_kalman(kernel_model, x, P, z, Z, data, out, width_for(len(z)))


@jit(nogil=True, error_model="numpy")
def run_kalman(
    model: KernelModel,
    x: Vector,
    P: Matrix,
    z: Vector,
    Z: Matrix,
    data: KernelInput,
    out: KernelOutput,
    width: Width,
) -> float:
    most = run = 0  # lab results of one sample
    for at in range(len(data.lab_row)):
        run = run + 1 if at and data.lab_row[at] == data.lab_row[at - 1] else 1
        most = max(most, run)
    tiled = tile_model(model, data.term_rows, data.y.shape[1] + most, len(width))
    _load_prior(x, P, tiled)
    log_likelihood: float = _filter(model, tiled, data, out, z, Z, width)
    _copy_out(tiled, PRIOR, x, P)
    finish_report(out)
    return log_likelihood


@inline_kernel
def _filter(
    model: KernelModel,
    tiled: TiledModel,
    data: KernelInput,
    out: KernelOutput,
    z: Vector,
    Z: Matrix,
    width: Width,
) -> float:
    (count, p), signals = data.y.shape, tiled.shown + len(model.rows)
    result = number = 0
    cost, product = 0.0, 1.0  # of the variances, which spares a logarithm for each
    for k in range(count):
        first_result, is_shown = result, k >= out.first
        while result < len(data.lab_row) and data.lab_row[result] == k:
            result += 1
        rows = signals if is_shown and not out.ahead else p
        _set_terms(tiled, data.term_rows, data.terms, k)
        multiply(tiled.C, rows, tiled.C_plan, tiled.P, tiled.CP, width)
        set_row(tiled.x, FILTERED, 1.0, tiled.x, PRIOR, width)
        waiting, new_cost, new_product = 0, 0.0, product
        for at in range(p + result - first_result):
            lab = first_result + at - p
            if at < p:
                row, y, r_uncorrelated, r_total = (
                    at,
                    data.y[k, at],
                    model.r_uncorrelated[at],
                    model.r[at],
                )
                if math.isnan(y):
                    continue
            else:
                row, y = data.lab_measurement[lab], data.lab_value[lab]
                r_uncorrelated = r_total = data.lab_variance[lab]
            y -= offset(model.D, model.f, row, data.u, k)
            e, s = (
                y - dot(tiled.x, FILTERED, tiled.C, row, width),
                dot(tiled.CP, row, tiled.C, row, width) + r_uncorrelated,
            )
            if model.periods[row]:
                whole = turns(e, model.periods[row])
                y, e = y - whole, e - whole
            is_well_conditioned = (
                max(0.5 * r_uncorrelated, _SMALL) < s < min(_SHARP_FROM * r_total, _LARGE)
            )
            if is_well_conditioned and (EPS * e) ** 2 <= r_total:
                still_needed = 0 if is_shown or result > first_result else row + 1
                _update_standard(tiled, row, e, 1 / s, waiting, still_needed, rows, width)
                gain, sign = tiled.gains[waiting], -1.0
                waiting, new_cost, new_product = waiting + 1, new_cost + e * e / s, new_product * s
                if not _SMALL < new_product < _LARGE:
                    new_cost, new_product = new_cost + math.log(new_product), 1.0
            else:
                e, s = _update_joseph(
                    tiled, row, y, r_uncorrelated, r_total, waiting, rows, len(z), width
                )
                gain, sign, waiting = tiled.joseph[1], 1.0, 0
                new_cost += math.inf if s == math.inf else math.log(s) + e * e / s
            record_innovation(out, number, k, row, lab if at >= p else -1, e, s, gain, sign)
            number, new_cost = number + 1, new_cost + LOG_TWO_PI
        add_outer_products(tiled.P, tiled.gains, tiled.taken, waiting, width)
        if is_shown and not out.ahead:
            _report(model, tiled, FILTERED, data.u, k, out, width)
        if k == count - 1:
            _copy_out(tiled, FILTERED, z, Z)
        if len(out.trace_z):
            _copy_out(tiled, FILTERED, out.trace_z[k], out.trace_Z[k])

        _predict_covariance(tiled, width)
        if is_shown and out.ahead:
            _set_terms(tiled, data.term_rows, data.next_terms, k)
            _refresh(tiled, signals, width)
            _predict_mean(tiled, data.u, k, width)  # with the inputs held, whatever acts later
            _report(model, tiled, PRIOR, data.u, k, out, width)
        _predict_mean(tiled, data.drive, k, width)
        if len(out.trace_z):
            _copy_out(tiled, PRIOR, z[:0], out.trace_P_next[k])
        size = 0.0
        for i in range(rows_of(tiled.P, width)):  # a covariance is bounded by its diagonal
            size += abs(tiled.x[PRIOR, i]) + abs(tiled.P[i, i])
        if not record_outcome(out, k, size, new_cost):
            _load_prior(model.x0, model.P0, tiled)
        if not out.failed[k]:
            cost, product = cost + new_cost, new_product
    return -0.5 * (cost + math.log(product))


@inline_kernel
def _update_standard(
    tiled: TiledModel,
    row: int,
    e: float,
    inverse: float,
    waiting: int,
    first: int,
    stop: int,
    width: Width,
) -> None:
    """On x, and on rows `first` to `stop` of C P. The change to P waits."""
    set_row(tiled.taken, waiting, 1.0, tiled.CP, row, width)
    set_row(tiled.gains, waiting, -inverse, tiled.CP, row, width)
    add_row(tiled.x, FILTERED, e * inverse, tiled.taken, waiting, width)
    for other in range(first, stop):
        add_row(
            tiled.CP,
            other,
            dot(tiled.taken, waiting, tiled.C, other, width),
            tiled.gains,
            waiting,
            width,
        )


@noinline_kernel
def _update_joseph(
    tiled: TiledModel,
    row: int,
    y: float,
    r_uncorrelated: float,
    r_total: float,
    waiting: int,
    rows: int,
    size: int,
    width: Width,
) -> tuple[float, float]:
    add_outer_products(tiled.P, tiled.gains, tiled.taken, waiting, width)
    mirror(tiled.P, width)
    found = joseph_update(
        tiled.x[FILTERED][:size], tiled.P, tiled.C, row, y, r_uncorrelated, r_total, tiled.joseph
    )
    _refresh(tiled, rows, width)
    return found


@noinline_kernel
def _refresh(tiled: TiledModel, rows: int, width: Width) -> None:
    multiply(tiled.C, rows, tiled.C_plan, tiled.P, tiled.CP, width)


@noinline_kernel
def _load_prior(x: Vector, P: Matrix, tiled: TiledModel) -> None:
    for j in range(tiled.P.shape[1]):
        tiled.x[PRIOR, j] = x[j] if j < len(x) else 0.0
        for i in range(len(tiled.P)):
            tiled.P[i, j] = P[i, j] if max(i, j) < len(x) else tiled.GQGt[i, j]


@noinline_kernel
def _copy_out(tiled: TiledModel, mean: int, x: Vector, P: Matrix) -> None:
    for i in range(len(x)):
        x[i] = tiled.x[mean, i]
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = tiled.P[i, j]


@inline_kernel
def _set_terms(tiled: TiledModel, rows: Integers, terms: Matrix, k: int) -> None:
    for j in range(len(rows) if len(terms) else 0):
        tiled.C[tiled.shown + rows[j], j] = terms[k, j]
        if rows[j] < tiled.shown:
            tiled.C[rows[j], j] = terms[k, j]


@inline_kernel
def _report(
    model: KernelModel,
    tiled: TiledModel,
    mean: int,
    u: Matrix,
    k: int,
    out: KernelOutput,
    width: Width,
) -> None:
    """The signals with their variances, from the rows of C P that the update has at hand."""
    n, values, stds = len(model.F), out.values[k - out.first], out.stds[k - out.first]
    for i in range(n):
        values[i], stds[i] = tiled.x[mean, i], tiled.P[i, i]
    for i in range(len(model.rows)):
        row = tiled.shown + i
        values[n + i] = offset(model.D, model.f, i, u, k) + dot(tiled.x, mean, tiled.C, row, width)
        stds[n + i] = dot(tiled.CP, row, tiled.C, row, width)


@inline_kernel
def _predict_mean(tiled: TiledModel, drive: Matrix, k: int, width: Width) -> None:
    m = drive.shape[1]
    for j in range(0, columns_of(tiled.P, width), len(width)):
        x, terms = load(tiled.Bt, m, j, width), tiled.Ft_plan[j // len(WIDEST)]
        for i in range(m):
            x = fma(x, broadcast(drive[k, i], width), load(tiled.Bt, i, j, width))
        for term in range(terms[0]):
            i = terms[term + 1]
            x = fma(x, broadcast(tiled.x[FILTERED, i], width), load(tiled.Ft, i, j, width))
        store(tiled.x, PRIOR, j, x)


@inline_kernel
def _predict_covariance(tiled: TiledModel, width: Width) -> None:
    size = rows_of(tiled.P, width)
    if tiled.is_diagonal:
        for i in range(size):
            for j in range(0, i + 1, len(width)):
                both = times(broadcast(tiled.F[i, i], width), load(tiled.x, DIAGONAL, j, width))
                P, GQGt = load(tiled.P, i, j, width), load(tiled.GQGt, i, j, width)
                store(tiled.P, i, j, fma(GQGt, both, P))
    else:
        multiply(tiled.F, size, tiled.F_plan, tiled.P, tiled.FP, width)
        multiply_lower(tiled.FP, tiled.Ft, tiled.Ft_plan, tiled.GQGt, tiled.P, width)
    mirror(tiled.P, width)
