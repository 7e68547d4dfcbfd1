"""A linear model and its belief as panels, for the Kalman filter's vector instructions."""

from typing import NamedTuple

from softsense.estimation.core.arrays import Integers, Matrix
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import Layout
from softsense.estimation.kernels.simd import TILE, WIDEST
from softsense.estimation.kernels.tiled_matmul import Plan, panel_of, plan_for

PRIOR, FILTERED, DIAGONAL = range(3)  # the rows of `Panels.x`; the last is F's


class Panels(NamedTuple):
    """Carried noise is more states, which F forgets and `added` renews."""

    F: Matrix
    F_plan: Plan
    Ft: Matrix
    Ft_plan: Plan
    is_diagonal: bool
    Bt: Matrix  # and under it, d
    added: Matrix
    C: Matrix  # the readings' rows; and from `shown` on, the signals'
    C_plan: Plan
    shown: int
    x: Matrix
    P: Matrix
    FP: Matrix
    CP: Matrix
    taken: Matrix  # for each reading of a sample, its row of C P when it was taken
    gains: Matrix  # and that over minus its innovation's variance
    joseph: Matrix  # room for `take_reading`


@jit()
def lay_out(model: Layout, term_rows: Integers, most_readings: int, lanes: int) -> Panels:
    (n, moved), (signals, size), m = model.F.shape, model.rows.shape, model.B.shape[1]
    columns, nothing = max(size + -size % lanes, lanes), model.F[:0]
    shown = len(model.own) if size > moved else 0  # a signal leaves out a reading's carried noise
    F, added = panel_of(model.F, size, columns, False), panel_of(model.added, size, columns, False)
    C = panel_of(model.rows[:shown], shown + signals, columns, False)
    Bt, x = panel_of(model.B, m + 1, columns, True), panel_of(nothing, 3, columns, False)
    is_diagonal = size > TILE
    for i in range(n):
        Bt[m, i], x[DIAGONAL, i] = model.d[i], F[i, i]
        for j in range(moved):
            is_diagonal &= i == j or F[i, j] == 0.0
        for row in range(signals):
            C[shown + row, i] = model.rows[row, i]
    for i in range(size - n):
        for j in range(size - n):
            added[n + i, n + j] = model.carried[i, j]
    for j in range(len(term_rows)):
        C[shown + term_rows[j], j] = 1.0  # for the plan
        if term_rows[j] < shown:
            C[term_rows[j], j] = 1.0
    Ft_plan = plan_for(panel_of(model.F, columns, columns, False), max(lanes, len(WIDEST)))
    return Panels(
        F, plan_for(F, TILE), panel_of(model.F, size, columns, True), Ft_plan, is_diagonal, Bt,
        added, C, plan_for(C, TILE), shown, x,
        panel_of(added, size, columns, False),
        panel_of(nothing, size, columns, False),
        panel_of(nothing, len(C), columns, False),
        panel_of(nothing, most_readings, columns, False),
        panel_of(nothing, most_readings, columns, False),
        panel_of(nothing, TILE, columns, False),
    )  # fmt: skip
