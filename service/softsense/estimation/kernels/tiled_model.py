"""A linear model and its belief padded to whole tiles, for the Kalman filter's SIMD code."""

from typing import NamedTuple

from softsense.estimation.core.arrays import Integers, Matrix
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import KernelModel
from softsense.estimation.kernels.simd import TILE, WIDEST
from softsense.estimation.kernels.tiled_matmul import Plan, padded, plan_for

PRIOR, FILTERED, DIAGONAL = range(3)  # the rows of `TiledModel.x`; the last is F's


class TiledModel(NamedTuple):
    """Carried noise is more states, which F forgets and `GQGt` renews."""

    F: Matrix
    F_plan: Plan
    Ft: Matrix
    Ft_plan: Plan
    is_diagonal: bool
    Bt: Matrix  # and under it, d
    GQGt: Matrix
    C: Matrix  # the readings' rows; and from `shown` on, the signals'
    C_plan: Plan
    shown: int
    x: Matrix
    P: Matrix
    FP: Matrix
    CP: Matrix
    taken: Matrix  # for each reading of a sample, its row of C P when it was taken
    gains: Matrix  # and that over minus its innovation's variance
    joseph: Matrix  # room for `joseph_update`


@jit()
def tile_model(
    model: KernelModel, term_rows: Integers, most_readings: int, lanes: int
) -> TiledModel:
    (n, moved), (signals, size), m = model.F.shape, model.rows.shape, model.B.shape[1]
    columns, nothing = max(size + -size % lanes, lanes), model.F[:0]
    shown = (
        len(model.r_uncorrelated) if size > moved else 0
    )  # a signal leaves out a reading's carried noise
    F, GQGt = padded(model.F, size, columns, False), padded(model.GQGt, size, columns, False)
    C = padded(model.rows[:shown], shown + signals, columns, False)
    Bt, x = padded(model.B, m + 1, columns, True), padded(nothing, 3, columns, False)
    is_diagonal = size > TILE
    for i in range(n):
        Bt[m, i], x[DIAGONAL, i] = model.d[i], F[i, i]
        for j in range(moved):
            is_diagonal &= i == j or F[i, j] == 0.0
        for row in range(signals):
            C[shown + row, i] = model.rows[row, i]
    for i in range(size - n):
        for j in range(size - n):
            GQGt[n + i, n + j] = model.carried[i, j]
    for j in range(len(term_rows)):
        C[shown + term_rows[j], j] = 1.0  # for the plan
        if term_rows[j] < shown:
            C[term_rows[j], j] = 1.0
    Ft_plan = plan_for(padded(model.F, columns, columns, False), max(lanes, len(WIDEST)))
    return TiledModel(
        F, plan_for(F, TILE), padded(model.F, size, columns, True), Ft_plan, is_diagonal, Bt,
        GQGt, C, plan_for(C, TILE), shown, x,
        padded(GQGt, size, columns, False),
        padded(nothing, size, columns, False),
        padded(nothing, len(C), columns, False),
        padded(nothing, most_readings, columns, False),
        padded(nothing, most_readings, columns, False),
        padded(nothing, TILE, columns, False),
    )  # fmt: skip
