"""What every linear filter's loop writes down: innovations, signals, failures and the trace."""

import math
from typing import NamedTuple

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.core.jit import inline_kernel, noinline_kernel


class KernelOutput(NamedTuple):
    """What a loop fills in. The trace's arrays have no rows unless it is wanted."""

    ahead: bool  # report (k+1|k)
    first: int  # the first sample to report
    values: Matrix
    stds: Matrix
    normalized_innovations: Matrix  # (samples, measurements), each over its standard deviation
    innovation_stds: Matrix
    lab_innovations: Matrix
    failed: Flags
    trace_z: Matrix  # (samples, extended), after the readings
    trace_Z: Matrix
    trace_P_next: Matrix
    trace_readings: Matrix  # (readings, 4): sample, measurement, innovation, its variance
    trace_gains: Matrix  # (readings, extended)


@inline_kernel
def record_innovation(
    out: KernelOutput,
    number: int,
    k: int,
    row: int,
    result: int,
    e: float,
    s: float,
    gain: Vector,
    sign: float,
) -> None:
    """Reading `number` of the run had the innovation e, of variance s, and the gain `sign * gain`.

    `result` is its place among the lab results, or negative for an online reading.
    """
    std = math.sqrt(s)
    out.normalized_innovations[k, row], out.innovation_stds[k, row] = e / std, std
    if result >= 0:
        out.lab_innovations[0, result], out.lab_innovations[1, result] = e / std, std
    if len(out.trace_readings):
        _trace_reading(out, number, k, row, e, s, gain, sign)


@noinline_kernel
def _trace_reading(
    out: KernelOutput, number: int, k: int, row: int, e: float, s: float, gain: Vector, sign: float
) -> None:
    out.trace_readings[number, 0], out.trace_readings[number, 1] = k, row
    out.trace_readings[number, 2], out.trace_readings[number, 3] = e, s
    for i in range(out.trace_gains.shape[1]):
        out.trace_gains[number, i] = sign * gain[i]


@inline_kernel
def record_outcome(out: KernelOutput, k: int, size: float, cost: float) -> bool:
    """Whether the belief is still sound, given the size of its numbers and the readings' cost.

    A sample fails if either is not finite. An infinite cost is a wild reading, which was passed
    over and so did the belief no harm.
    """
    out.failed[k] = not math.isfinite(size + cost)
    if out.failed[k]:
        _withhold(out, k)
    return math.isfinite(size) and not math.isnan(cost)


@noinline_kernel
def _withhold(out: KernelOutput, k: int) -> None:
    if k >= out.first:
        out.values[k - out.first].fill(math.nan)
        out.stds[k - out.first].fill(math.nan)
    if len(out.trace_z):
        out.trace_z[k].fill(math.nan)
        out.trace_Z[k].fill(math.nan)
        out.trace_P_next[k].fill(math.nan)


@inline_kernel
def finish_report(out: KernelOutput) -> None:
    """The loops report variances. Their roots are taken all together, in vector instructions."""
    stds = out.stds.reshape(out.stds.size)
    for at in range(len(stds)):
        stds[at] = math.sqrt(0.0 if stds[at] < 0 else stds[at])
