"""The time-varying Kalman filter, in covariance form.

A sample's readings are taken in turn on the rows of C P alone, and P then changes once. That is
the plain form of the update, which loses as many digits as a reading is sharper than the belief.
So a sharp reading is taken by itself, in Joseph's form.
"""

import math

from softsense.estimation.core.arrays import EPS, Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import (
    LOG_TWO_PI,
    Data,
    Layout,
    Output,
    offset,
    withhold,
)
from softsense.estimation.kernels.joseph import take_reading
from softsense.estimation.kernels.simd import (
    WIDEST,
    Width,
    filled,
    load,
    plus_times,
    store,
    times,
    width_for,
)
from softsense.estimation.kernels.tiled_matmul import (
    add_outer_products,
    add_row,
    apart,
    columns_of,
    dot,
    melted,
    mirror,
    multiply,
    multiply_lower,
    rows_of,
    set_row,
)
from softsense.estimation.kernels.tiled_model import DIAGONAL, FILTERED, PRIOR, Panels, lay_out
from softsense.estimation.linear.base import LinearEstimator

_SHARP_FROM = 1e4  # innovation variance over reading variance
_SMALL, _LARGE = 1e-150, 1e150  # two numbers between these can be multiplied


class KalmanEstimator(LinearEstimator):
    def _loop(
        self, layout: Layout, x: Vector, P: Matrix, z: Vector, Z: Matrix, data: Data, out: Output
    ) -> float:
        return _run(layout, x, P, z, Z, data, out, width_for(len(z)))


@jit(nogil=True, error_model="numpy")
def _run(
    model: Layout, x: Vector, P: Matrix, z: Vector, Z: Matrix, data: Data, out: Output, width: Width
) -> float:
    most = run = 0  # lab results of one sample
    for at in range(len(data.lab_row)):
        run = run + 1 if at and data.lab_row[at] == data.lab_row[at - 1] else 1
        most = max(most, run)
    w = lay_out(model, data.term_rows, data.y.shape[1] + most, len(width))
    _believe(x, P, w)
    log_likelihood: float = _filter(model, w, data, out, z, Z, width)
    _keep(w, PRIOR, x, P)
    stds = out.stds.reshape(-1)
    for at in range(len(stds)):  # all together, in vector instructions
        stds[at] = math.sqrt(0.0 if stds[at] < 0 else stds[at])
    return log_likelihood


@melted
def _filter(
    model: Layout, w: Panels, data: Data, out: Output, z: Vector, Z: Matrix, width: Width
) -> float:
    (count, p), signals = data.y.shape, w.shown + len(model.rows)
    result = traced = 0
    cost, product = 0.0, 1.0  # of the variances, which spares a logarithm for each
    for k in range(count):
        first_result, is_shown = result, k >= out.first
        while result < len(data.lab_row) and data.lab_row[result] == k:
            result += 1
        rows = signals if is_shown and not out.ahead else p
        _set_terms(w, data.term_rows, data.terms, k)
        multiply(w.C, rows, w.C_plan, w.P, w.CP, width)
        set_row(w.x, FILTERED, 1.0, w.x, PRIOR, width)
        waiting, new_cost, new_product = 0, 0.0, product
        for at in range(p + result - first_result):
            lab = first_result + at - p
            if at < p:
                row, y, own, total = at, data.y[k, at], model.own[at], model.total[at]
                if math.isnan(y):
                    continue
            else:
                row, y = data.lab_measurement[lab], data.lab_value[lab]
                own = total = data.lab_variance[lab]
            y -= offset(model.D, model.f, row, data.u, k)
            e, s = y - dot(w.x, FILTERED, w.C, row, width), dot(w.CP, row, w.C, row, width) + own
            is_blunt = max(0.5 * own, _SMALL) < s < min(_SHARP_FROM * total, _LARGE)
            if is_blunt and (EPS * e) ** 2 <= total:
                still_needed = 0 if is_shown or result > first_result else row + 1
                _take_plainly(w, row, e, 1 / s, waiting, still_needed, rows, width)
                gain, sign = w.gains[waiting], -1.0
                waiting, new_cost, new_product = waiting + 1, new_cost + e * e / s, new_product * s
                if not _SMALL < new_product < _LARGE:
                    new_cost, new_product = new_cost + math.log(new_product), 1.0
            else:
                e, s = _take_sharply(w, row, y, own, total, waiting, rows, len(z), width)
                gain, sign, waiting = w.joseph[1], 1.0, 0
                new_cost += math.inf if s == math.inf else math.log(s) + e * e / s
            std, new_cost = math.sqrt(s), new_cost + LOG_TWO_PI
            out.innovations[k, row], out.innovation_stds[k, row] = e / std, std
            if at >= p:
                out.lab_innovations[0, lab], out.lab_innovations[1, lab] = e / std, std
            if len(out.trace_readings):
                _trace_reading(out, traced, k, row, e, s, gain, sign)
                traced += 1
        add_outer_products(w.P, w.gains, w.taken, waiting, width)
        if is_shown and not out.ahead:
            _report(model, w, FILTERED, data.u, k, out, width)
        if k == count - 1:
            _keep(w, FILTERED, z, Z)
        if len(out.trace_z):
            _keep(w, FILTERED, out.trace_z[k], out.trace_Z[k])

        _predict_covariance(w, width)
        if is_shown and out.ahead:
            _set_terms(w, data.term_rows, data.next_terms, k)
            _refresh(w, signals, width)
            _predict_mean(w, data.u, k, width)  # with the inputs held, whatever acts later
            _report(model, w, PRIOR, data.u, k, out, width)
        _predict_mean(w, data.drive, k, width)
        if len(out.trace_z):
            _keep(w, PRIOR, z[:0], out.trace_P_next[k])
        size = 0.0
        for i in range(rows_of(w.P, width)):  # a covariance is bounded by its diagonal
            size += abs(w.x[PRIOR, i]) + abs(w.P[i, i])
        out.failed[k] = not math.isfinite(size + new_cost)
        if out.failed[k]:
            withhold(out, k)
            # A wild reading was passed over, so the belief is still sound. Otherwise it is not.
            if not math.isfinite(size) or math.isnan(new_cost):
                _believe(model.x0, model.P0, w)
        else:
            cost, product = cost + new_cost, new_product
    return -0.5 * (cost + math.log(product))


@melted
def _take_plainly(
    w: Panels, row: int, e: float, inverse: float, waiting: int, first: int, stop: int, width: Width
) -> None:
    """On x, and on rows `first` to `stop` of C P. The change to P waits."""
    set_row(w.taken, waiting, 1.0, w.CP, row, width)
    set_row(w.gains, waiting, -inverse, w.CP, row, width)
    add_row(w.x, FILTERED, e * inverse, w.taken, waiting, width)
    for other in range(first, stop):
        add_row(w.CP, other, dot(w.taken, waiting, w.C, other, width), w.gains, waiting, width)


@apart
def _take_sharply(
    w: Panels,
    row: int,
    y: float,
    own: float,
    total: float,
    waiting: int,
    rows: int,
    size: int,
    width: Width,
) -> tuple[float, float]:
    add_outer_products(w.P, w.gains, w.taken, waiting, width)
    mirror(w.P, width)
    found = take_reading(w.x[FILTERED][:size], w.P, w.C, row, y, own, total, w.joseph)
    _refresh(w, rows, width)
    return found


@apart
def _refresh(w: Panels, rows: int, width: Width) -> None:
    multiply(w.C, rows, w.C_plan, w.P, w.CP, width)


@apart
def _believe(x: Vector, P: Matrix, w: Panels) -> None:
    for j in range(w.P.shape[1]):
        w.x[PRIOR, j] = x[j] if j < len(x) else 0.0
        for i in range(len(w.P)):
            w.P[i, j] = P[i, j] if max(i, j) < len(x) else w.added[i, j]


@apart
def _keep(w: Panels, mean: int, x: Vector, P: Matrix) -> None:
    for i in range(len(x)):
        x[i] = w.x[mean, i]
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = w.P[i, j]


@apart
def _trace_reading(
    out: Output, number: int, k: int, row: int, e: float, s: float, gain: Vector, sign: float
) -> None:
    out.trace_readings[number, 0], out.trace_readings[number, 1] = k, row
    out.trace_readings[number, 2], out.trace_readings[number, 3] = e, s
    for i in range(out.trace_gains.shape[1]):
        out.trace_gains[number, i] = sign * gain[i]


@melted
def _set_terms(w: Panels, rows: Integers, terms: Matrix, k: int) -> None:
    for j in range(len(rows) if len(terms) else 0):
        w.C[w.shown + rows[j], j] = terms[k, j]
        if rows[j] < w.shown:
            w.C[rows[j], j] = terms[k, j]


@melted
def _report(
    model: Layout, w: Panels, mean: int, u: Matrix, k: int, out: Output, width: Width
) -> None:
    """With variances in place of deviations."""
    n, values, stds = len(model.F), out.values[k - out.first], out.stds[k - out.first]
    for i in range(n):
        values[i], stds[i] = w.x[mean, i], w.P[i, i]
    for i in range(len(model.rows)):
        row = w.shown + i
        values[n + i] = offset(model.D, model.f, i, u, k) + dot(w.x, mean, w.C, row, width)
        stds[n + i] = dot(w.CP, row, w.C, row, width)


@melted
def _predict_mean(w: Panels, drive: Matrix, k: int, width: Width) -> None:
    m = drive.shape[1]
    for j in range(0, columns_of(w.P, width), len(width)):
        x, terms = load(w.Bt, m, j, width), w.Ft_plan[j // len(WIDEST)]
        for i in range(m):
            x = plus_times(x, filled(drive[k, i], width), load(w.Bt, i, j, width))
        for term in range(terms[0]):
            i = terms[term + 1]
            x = plus_times(x, filled(w.x[FILTERED, i], width), load(w.Ft, i, j, width))
        store(w.x, PRIOR, j, x)


@melted
def _predict_covariance(w: Panels, width: Width) -> None:
    size = rows_of(w.P, width)
    if w.is_diagonal:
        for i in range(size):
            for j in range(0, i + 1, len(width)):
                both = times(filled(w.F[i, i], width), load(w.x, DIAGONAL, j, width))
                P, added = load(w.P, i, j, width), load(w.added, i, j, width)
                store(w.P, i, j, plus_times(added, both, P))
    else:
        multiply(w.F, size, w.F_plan, w.P, w.FP, width)
        multiply_lower(w.FP, w.Ft, w.Ft_plan, w.added, w.P, width)
    mirror(w.P, width)
