"""The compiled loop of the extended and the unscented filter.

It hands back a sample that fails, is stiff, or needs its update iterated. Which way a sample goes
depends on that sample alone.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.nonlinear import extended_steps, unscented_steps
from softsense.estimation.nonlinear.extended_steps import (
    Rules,
    Taken,
    Work,
    copy_belief,
    is_linear_enough,
    work_for,
)
from softsense.estimation.nonlinear.unscented_steps import Sigma
from softsense.estimation.symbolic.dynamics import TapedModel


class Samples(NamedTuple):
    u: Matrix
    drive: Matrix
    y: Matrix
    lab_ends: Integers  # a 0, and then where each sample's results end in the next three
    lab_measurement: Integers
    lab_value: Vector
    lab_variance: Vector


@jit(nogil=True, error_model="numpy")
def run_samples(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma | None,
    data: Samples,
    start: int,
    ahead: bool,
    xs: Matrix,
    Ps: Matrix,
    signals: Matrix,
    innovations: Matrix,
    of_lab: Matrix,
) -> tuple[int, float]:
    """`xs` and `Ps` hold the belief before the next sample, and that after the last readings.

    With no `sigma`, it is the extended filter. Returns the sample at which it stopped, and the
    log-likelihood until then.
    """
    n, total = xs.shape[1], 0.0
    work, taken = work_for(model, n, data.u.shape[1]), room_for(data)
    x, after, held = np.empty(n), np.empty(n), np.empty(n)
    P, P_after, P_held = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    reported, next_reported = np.empty((2, signals.shape[2])), np.empty((2, signals.shape[2]))
    for k in range(start, len(data.y)):
        u, drive, term, m = data.u[k], data.drive[k], 0.0, gather(rules, data, k, taken)
        copy_belief(xs[0], Ps[0], x, P)
        if sigma is None:
            term = extended_steps.correct(model, rules, x, P, u, taken, m, work)
        elif m:
            term = unscented_steps.correct(model, rules, sigma, x, P, u, taken, m, work)
        if not (
            math.isfinite(term)
            and _predict(model, rules, sigma, x, P, drive, after, P_after, work)
            and _report(model, rules, sigma, x, P, u, reported, work)
        ):
            return k, total
        if sigma is None and not is_linear_enough(model, rules, x, taken, m, reported, work):
            return k, total
        if rules.looks_ahead:
            copy_belief(after, P_after, held, P_held)
            if (u != drive).any() and not _predict(
                model, rules, sigma, x, P, u, held, P_held, work
            ):
                return k, total
            if not _report(model, rules, sigma, held, P_held, u, next_reported, work):
                return k, total
        copy_belief(after, P_after, xs[0], Ps[0])
        copy_belief(x, P, xs[1], Ps[1])
        total += term
        shown = next_reported if ahead else reported
        record(data, k, taken, m, shown, signals, innovations, of_lab)
    return len(data.y), total


@jit()
def room_for(data: Samples) -> Taken:
    most = data.y.shape[1] + len(data.lab_value)
    return Taken(np.empty(most, np.int64), np.empty(most), np.empty(most), np.empty((3, most)))


@jit(inline="always")
def gather(rules: Rules, data: Samples, k: int, taken: Taken) -> int:
    """List sample k's readings, and then its lab results. Returns how many there are."""
    m = 0
    for i in range(data.y.shape[1]):
        taken.rows[m], taken.values[m], taken.variances[m] = i, data.y[k, i], rules.variance[i]
        m += not math.isnan(data.y[k, i])
    for at in range(data.lab_ends[k], data.lab_ends[k + 1]):
        taken.rows[m], taken.values[m] = data.lab_measurement[at], data.lab_value[at]
        taken.variances[m], m = data.lab_variance[at], m + 1
    return m


@jit(inline="always")
def record(
    data: Samples,
    k: int,
    taken: Taken,
    m: int,
    reported: Matrix,
    signals: Matrix,
    innovations: Matrix,
    of_lab: Matrix,
) -> None:
    """The reports end with the block."""
    row = k - len(data.y) + signals.shape[1]
    for part in range(2):
        for i in range(reported.shape[1] if row >= 0 else 0):
            signals[part, row, i] = reported[part, i]
        for i in range(m):
            innovations[part, k, taken.rows[i]] = taken.seen[part, i]
        for at in range(data.lab_ends[k], data.lab_ends[k + 1]):
            of_lab[part, at] = taken.seen[part, m + at - data.lab_ends[k + 1]]


@jit()
def _predict(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma | None,
    x: Vector,
    P: Matrix,
    u: Vector,
    after: Vector,
    P_after: Matrix,
    work: Work,
) -> bool:
    if sigma is None:
        return extended_steps.predict(model, rules, x, P, u, after, P_after, work)
    return unscented_steps.predict(model, rules, sigma, x, P, u, after, P_after, work)


@jit()
def _report(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma | None,
    x: Vector,
    P: Matrix,
    u: Vector,
    reported: Matrix,
    work: Work,
) -> bool:
    if sigma is None:
        return extended_steps.report_signals(model.reads, x, P, u, reported, work)
    return unscented_steps.report_signals(model, rules, sigma, x, P, u, reported, work)
