"""From exports with regular measurements to the text of a state-space sensor file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from softsense.common.errors import InputError, counted, listed
from softsense.common.progress import report_progress
from softsense.common.times import SECOND
from softsense.config.schema import UNLIMITED, Signal
from softsense.estimation import EstimationError, Identified, ModelError, identify, stability
from softsense.estimation.core.arrays import Vector
from softsense.estimation.sysid.structures import Family
from softsense.offline.identification.inputs import hold_inputs, range_without
from softsense.offline.identification.sensor_text import Heading, state_space_text
from softsense.offline.outliers import spikes
from softsense.offline.recording import Exports, Recording

_LIMIT_INPUTS = 100
_VAGUE, _MATTERS = 0.7, 0.3  # a gain's error: against the gain, and against the measurement's moves
_DOUBTS = {
    "single_frequency": "{} moves at a single frequency, which cannot settle the model or its "
    "steady gain. Fit to steps, or to several frequencies.",
    "no_setpoint_moves": "{} is under feedback, with too few moves of the setpoint, so the data "
    "cannot settle its effect. Fit to a time with steps of the setpoint, or in manual.",
    "maybe_feedback": "{} moves with the measurement within a sample, and the data cannot settle "
    "which leads. If a controller sets it, this model is that controller: fit to steps of its "
    "setpoint.",
}


@dataclass(frozen=True)
class Found:
    text: str
    account: list[str]  # for a person
    summary: dict[str, Any]  # for a program
    notes: list[str]
    warnings: list[str] = field(default_factory=list)  # what the data cannot settle
    beside: dict[Path, bytes] = field(default_factory=dict)  # data files


def identify_dynamics(
    exports: Exports, recording: Recording, heading: Heading, family: Family, order: int | None
) -> Found:
    step, sampled = recording.grid.step, exports.with_units(exports.sampled)
    if (m := sum(signal.role == "input" for signal in sampled)) > _LIMIT_INPUTS:
        raise InputError(f"--inputs names {m}, but the limit is {_LIMIT_INPUTS}. Name fewer.")
    history = hold_inputs(
        sampled[:m], list(recording.readings.T[:m]), len(recording.readings), step
    )
    measurements, y = sampled[m:], recording.readings[:, m:].copy()
    y[~history.is_known.all(axis=0) | (np.abs(y) > 1e100).any(axis=1)] = np.nan
    notes = list(history.notes)
    for at, (signal, column) in enumerate(zip(measurements, y.T, strict=True)):
        if (wild := spikes(column)).any():
            spike, sound = column[wild], column[~wild & ~np.isnan(column)]
            notes.append(
                f"{signal.name}: {counted(len(spike), 'spike')} left out, such as {spike[0]:g}."
            )
            far = (
                spike[np.abs(spike - np.median(sound)) > 2 * np.ptp(sound)] if len(sound) else spike
            )
            measurements[at] = replace(signal, range=range_without(UNLIMITED, sound, far))
            column[wild] = np.nan
        values = column[~np.isnan(column)]
        if len(values) < len(column) / 4 or not len(values) or not np.ptp(values):
            raise InputError(
                f"{signal.name} has {counted(len(np.unique(values)), 'different reading')} in "
                f"{counted(len(column), 'sample')} with known inputs, which is no regular "
                "measurement. Name it under --lab-measurements, or give a longer --sample-time."
            )
    u = history.values.T + [signal.nominal for signal in history.signals]
    try:
        found = identify(
            y, u, structure=family, order=order, progress=lambda s: report_progress("fitting", s)
        )
    except ModelError as error:
        what = "--order" if error.matrix == "order" else f"{exports.data.path}:"
        raise InputError(f"{what} {error.problem}") from None
    except (EstimationError, np.linalg.LinAlgError):
        raise InputError(
            f"{exports.data.path}: no {family} model predicts these data. Look for wild readings, "
            "or try another --structure or --order."
        ) from None

    nominals, delays = found.u_nominal.tolist(), found.delays.tolist()
    inputs = [replace(s, nominal=at) for s, at in zip(history.signals, nominals, strict=True)]
    errors = dict(
        zip(
            (s.name for s in measurements), np.sqrt(found.model.Re.diagonal()).tolist(), strict=True
        )
    )
    account = [
        f"A model of the structure {family} and order {found.order}, fitted to "
        f"{'the last ' * (len(found.states) < len(y))}{counted(len(found.states), 'sample')}.",
        *(f"{name}: one sample ahead, it errs by about {e:.3g}." for name, e in errors.items()),
        *(
            f"{s.name} first shows after {counted(d, 'sample')}."
            for s, d in zip(inputs, delays, strict=True)
        ),
    ]
    said, gains, warnings = _gains(found, inputs, measurements, np.nanstd(y, axis=0), u.std(axis=0))
    account += said
    if followers := [s.name for s, follows in zip(inputs, found.feedback, strict=True) if follows]:
        notes.append(
            f"Under feedback, so taken to act a sample later or more: {listed(followers)}."
        )
    if not stability(found.model.A).stable:
        notes.append(
            "The model is unstable: it runs away when readings are missing, and in forecasts."
        )
    heading = replace(heading, remarks=[*heading.remarks, *account, *notes, *warnings])
    summary = {
        "type": family,
        "inputs": [signal.name for signal in inputs],
        "order": found.order,
        "delays": {s.name: delay * step / SECOND for s, delay in zip(inputs, delays, strict=True)},
        "innovation_std": errors,
        "gains": gains,
    }
    text = state_space_text(heading, inputs, measurements, found)
    return Found(text, account, summary, notes, warnings)


def _gains(
    found: Identified,
    inputs: Sequence[Signal],
    measurements: Sequence[Signal],
    y_spreads: Vector,
    u_spreads: Vector,
) -> tuple[list[str], dict[str, Any], list[str]]:
    """In words, and for a program; and warnings of what the data cannot settle."""
    said, summary = list[str](), dict[str, Any]()
    warnings = [
        _DOUBTS[doubt].format(s.name)
        for s, doubt in zip(inputs, found.doubts, strict=True)
        if doubt
    ]
    for row, signal in enumerate(measurements):
        summary[signal.name], vague = {}, []
        for column, source in enumerate(inputs):
            gain, std = float(found.gains[row, column]), float(found.gain_stds[row, column])
            is_known = std < math.inf
            summary[signal.name][source.name] = {"gain": gain, "std": std if is_known else None}
            error = f"give or take {std:.2g}" if is_known else "but the data cannot settle it"
            said.append(
                f"The steady gain from {source.name} to {signal.name} is {gain:.4g}, {error}."
            )
            matters = std * u_spreads[column] > _MATTERS * y_spreads[row]
            if matters and std > _VAGUE * abs(gain) and not found.doubts[column]:
                vague.append(source.name)
        if vague:
            warnings.append(
                f"The data cannot settle the steady gain from {listed(vague)} to {signal.name}. "
                "Unless the plant integrates, fit to longer steps, of one input at a time."
            )
    return said, summary, warnings
