"""Transfer functions from step tests, as a discrete state-space model with exact dead time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.errors import ModelError
from softsense.estimation.models.discretization import hold

LIMIT_STATES = 500


@dataclass(frozen=True, kw_only=True)
class TransferFunction:
    """``gain (lead s + 1)... exp(-dead_time s) / ((T s + 1)...)``, over s too if `integrating`.

    `input` and `output` are numbers, from 0. Those that share an output are added.
    """

    input: int
    output: int
    gain: float
    time_constants: Sequence[float] = ()
    leads: Sequence[float] = ()
    dead_time: float = 0.0
    integrating: bool = False

    def __post_init__(self) -> None:
        if not np.isfinite([self.gain, self.dead_time, *self.time_constants, *self.leads]).all():
            raise ModelError("gain", "and the times must be finite numbers.")
        if min(self.time_constants, default=1) <= 0:
            raise ModelError(
                "time_constants", "must be above 0. Leave out a lag that is not there."
            )
        if self.dead_time < 0:
            raise ModelError("dead_time", "must be 0 or more.")
        if len(self.leads) > len(self.time_constants) + self.integrating:
            raise ModelError(
                "leads", "outnumber the lags, which no plant does. Add a time constant."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Realization:
    """``x(k+1) = A x + B u`` and ``y = C x + D u``, exact for inputs held over each sample.

    Attributes
    ----------
    A, B, C, D : ndarray
    states : tuple of (str, int, int)
        What each state is: ``("lag", function, which)``, in its output's unit;
        ``("integral", output, 0)``, shared by that output's integrating functions; or
        ``("past", input, samples ago)``.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    states: tuple[tuple[str, int, int], ...]


def realize(
    functions: Sequence[TransferFunction], sample_time: float, *, inputs: int, outputs: int
) -> Realization:
    """Sample transfer functions, whose times are in the unit of `sample_time`."""
    if not 0 < sample_time < math.inf:
        raise ModelError("sample_time", f"is {sample_time}, but must be above 0.")
    if any(not (0 <= f.input < inputs and 0 <= f.output < outputs) for f in functions):
        raise ModelError("functions", f"must keep to {inputs} inputs and {outputs} outputs.")
    # Rounded, so that 0.3 s is three samples of 0.1 s and not a hair more.
    delays = [round(min(f.dead_time / sample_time, 1e9), 9) for f in functions]
    depths = [0] * inputs
    for f, delay in zip(functions, delays, strict=True):
        depths[f.input] = max(depths[f.input], math.ceil(delay))
    states = [
        ("lag", at, i) for at, f in enumerate(functions) for i in range(len(f.time_constants))
    ]
    states += [
        ("integral", row, 0) for row in sorted({f.output for f in functions if f.integrating})
    ]
    n, size = len(states), len(states) + sum(depths)
    if size > LIMIT_STATES:
        raise ModelError(
            "functions",
            f"need {size:,} states, {sum(depths):,} of them for dead time, but the limit is "
            f"{LIMIT_STATES}. Use a longer sample time.",
        )
    states += [("past", j, ago + 1) for j, depth in enumerate(depths) for ago in range(depth)]
    place = {state: at for at, state in enumerate(states)}

    def source(j: int, ago: int) -> int:
        """The column of input j, so many samples ago, in [A B] or [C D]."""
        return place["past", j, ago] if ago else size + j

    rates, readings = _continuous(functions, place, n, outputs)
    step, read = np.zeros((size, size + inputs)), np.zeros((outputs, size + inputs))
    step[:n, :n], read[:, :n] = hold(rates[:, :n], sample_time)[0], readings[:, :n]
    for at, (f, delay) in enumerate(zip(functions, delays, strict=True)):
        # An older input acts for the first part of the sample, and a newer one for the rest.
        older, newer, part = math.ceil(delay), math.floor(delay), delay % 1 * sample_time
        decay, late = hold(rates[:, :n], sample_time - part)
        step[:n, source(f.input, newer)] += late @ rates[:, n + at]
        if part:
            step[:n, source(f.input, older)] += (
                decay @ hold(rates[:, :n], part)[1] @ rates[:, n + at]
            )
        read[:, source(f.input, older)] += readings[:, n + at]
    for at, (_, j, ago) in enumerate(states[n:], n):
        step[at, source(j, ago - 1)] = 1
    return Realization(
        A=step[:, :size], B=step[:, size:], C=read[:, :size], D=read[:, size:], states=tuple(states)
    )


def _continuous(
    functions: Sequence[TransferFunction],
    place: dict[tuple[str, int, int], int],
    n: int,
    outputs: int,
) -> tuple[Matrix, Matrix]:
    """[A B] and [C D] without dead time, with a column of B and D for each function."""
    unit = np.eye(n + len(functions))
    rates, readings = np.zeros((n, len(unit))), np.zeros((outputs, len(unit)))
    for at, f in enumerate(functions):
        signal, leads = f.gain * unit[n + at], list(f.leads)
        for i, lag in enumerate(f.time_constants):
            state = place["lag", at, i]
            rates[state] = (signal - unit[state]) / lag
            signal = unit[state] + (leads.pop() * rates[state] if leads else 0)
        if f.integrating:
            state = place["integral", f.output, 0]
            rates[state] += signal
            readings[f.output, state] = 1
            signal = signal * (leads.pop() if leads else 0)
        readings[f.output] += signal
    return rates, readings
