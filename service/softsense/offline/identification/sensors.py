"""From exports to the text of a sensor file, with an account of what was found."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from softsense.common.errors import InputError, counted, listed, quoted
from softsense.common.progress import report_progress
from softsense.common.times import SECOND, format_duration
from softsense.config.schema import UNLIMITED, Role, Signal
from softsense.estimation import EstimationError, ModelError, identify, stability
from softsense.estimation.sysid.structures import Family
from softsense.offline.identification.inputs import hold_inputs, range_without
from softsense.offline.identification.lab_model import LabModel, fit_lab_model
from softsense.offline.identification.sensor_text import Heading, regression_text, state_space_text
from softsense.offline.outliers import spikes
from softsense.offline.recording import Exports, Recording
from softsense.tables.spelling import split_unit

_LIMIT_INPUTS, _LIMIT_MEASUREMENTS, _LIMIT_LABS = 100, 20, 8
_LITTLE = 0.9  # of the error with no inputs


@dataclass(frozen=True)
class Found:
    text: str
    account: list[str]  # for a person
    summary: dict[str, Any]  # for a program
    notes: list[str]


def signals_for(
    inputs: Sequence[str], measurements: Sequence[str], labs: Sequence[str]
) -> tuple[list[Signal], list[Signal]]:
    """The sampled signals and the labs', named after their columns."""
    limits = _LIMIT_INPUTS, _LIMIT_MEASUREMENTS, _LIMIT_LABS
    options = "--inputs", "--measurements", "--lab-measurements"
    for option, columns, limit in zip(options, (inputs, measurements, labs), limits, strict=True):
        if len(columns) > limit:
            raise InputError(
                f"{option} names {len(columns)}, but the limit is {limit}. Name fewer."
            )
    columns, taken = [*inputs, *measurements, *labs], set[str]()
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise InputError(f"{quoted(twice[0])} is named twice. A column has one role: keep one.")
    taken |= {column for column in columns if _identifier(column) == column}

    def signal(role: Role, column: str, *, lab: bool = False) -> Signal:
        name = _identifier(column)
        while name != column and name in taken:
            name += "_"
        taken.add(name)
        return Signal(role=role, name=name, column=None if name == column else column, lab=lab)

    sampled = [signal("input", column) for column in inputs]
    sampled += [signal("measurement", column) for column in measurements]
    return sampled, [signal("measurement", column, lab=True) for column in labs]


def identify_regression(exports: Exports, recording: Recording, heading: Heading) -> Found:
    """Online measurements serve as further inputs."""
    step, sampled = recording.grid.step, _with_units(exports, exports.sampled)
    drawn = np.array([report.result.sampled_at for report in recording.reports], dtype=np.int64)
    samples = np.clip(recording.grid.nearest(drawn), 0, len(recording.readings) - 1)
    history = hold_inputs(sampled, recording.readings, step, samples)
    models = [fit_lab_model(lab, recording, history) for lab in _with_units(exports, exports.labs)]
    used = {source.name for model in models for source, _ in model.terms}
    inputs = [signal for signal in history.signals if signal.name in used]
    notes = history.notes + [note for model in models for note in model.notes]
    account = [line for model in models for line in _account(model, step)]
    if used and (unused := [s.name for s in history.signals if s.name not in used]):
        account.append(f"Not used: {listed(unused, most=_LIMIT_INPUTS)}.")
    if online := [s.name for s in sampled if s.role == "measurement" and s.name in used]:
        account.append(f"In a regression, these measurements serve as inputs: {listed(online)}.")
    lateness = max((r.reported_at - r.result.sampled_at for r in recording.reports), default=0)
    heading = replace(heading, remarks=[*heading.remarks, *account, *notes])
    text = regression_text(heading, inputs, models, len(recording.readings), lateness)
    labs = {
        model.signal.name: {
            "count": model.count,
            "terms": len(model.terms),
            "gains": {name: gain for name, (gain, _, _) in _effects(model).items()},
            "rmse_left_out": model.errors[0],
            "rmse_left_out_no_inputs": model.errors[1],
        }
        for model in models
    }
    summary = {"type": "regression", "inputs": [signal.name for signal in inputs], "lab": labs}
    return Found(text, account, summary, notes)


def identify_dynamics(
    exports: Exports, recording: Recording, heading: Heading, family: Family, order: int | None
) -> Found:
    step, sampled = recording.grid.step, _with_units(exports, exports.sampled)
    m = sum(signal.role == "input" for signal in sampled)
    history = hold_inputs(sampled[:m], recording.readings[:, :m], step, None)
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
    if followers := [s.name for s, follows in zip(inputs, found.feedback, strict=True) if follows]:
        notes.append(
            f"{listed(followers)} follows the measurements, as under a controller, so it is "
            "taken to act a sample later at the soonest. Such data need moves of the setpoint."
        )
    if not stability(found.model.A).stable:
        notes.append(
            "The model is unstable: it runs away when readings are missing, and in forecasts."
        )
    heading = replace(heading, remarks=[*heading.remarks, *account, *notes])
    summary = {
        "type": family,
        "inputs": [signal.name for signal in inputs],
        "order": found.order,
        "delays": {s.name: delay * step / SECOND for s, delay in zip(inputs, delays, strict=True)},
        "innovation_std": errors,
    }
    return Found(state_space_text(heading, inputs, measurements, found), account, summary, notes)


def _identifier(column: str) -> str:
    if column.isidentifier() and len(column) <= 100:
        return column
    text = unicodedata.normalize("NFKC", split_unit(column)[0])
    name = re.sub("_+", "_", "".join(c if f"_{c}".isidentifier() else "_" for c in text))
    name = name.strip("_")[:80]
    return name if name.isidentifier() else f"tag_{name}".rstrip("_")


def _with_units(exports: Exports, signals: Sequence[Signal]) -> list[Signal]:
    series = exports.data.series | (exports.lab.series if exports.lab else {})
    return [replace(s, unit=series[s.name].unit[:40]) if s.name in series else s for s in signals]


def _effects(model: LabModel) -> dict[str, tuple[float, float, float]]:
    """For each input: its steady gain, that gain's deviation, and its mean delay in samples."""
    effects = {}
    for name in dict.fromkeys(source.name for source, _ in model.terms):
        own = [at for at, (source, _) in enumerate(model.terms) if source.name == name]
        weights, delays = model.weights[own], [sum(model.terms[at][1]) for at in own]
        effects[name] = (
            float(weights.sum()),
            float(np.linalg.norm(model.covariance_root[own].sum(axis=0))),
            float(np.average(delays, weights=np.abs(weights) + 1e-300)),
        )
    return effects


def _account(model: LabModel, step: int) -> list[str]:
    start = f"{model.signal.name}, from {counted(model.count, 'result')}:"
    if not model.terms:
        return [
            f"{start} the inputs say nothing about it, so none is used. The sensor follows the lab "
            "alone, and will do little better than holding the last result."
        ]
    lines = [
        f"{start} {counted(len(model.terms), 'term')}. A result that is left out is missed by "
        f"{model.errors[0]:.3g}, or by {model.errors[1]:.3g} with no inputs. "
        "That flatters: backtest on later data."
    ]
    if model.errors[0] > _LITTLE * model.errors[1]:
        return [
            *lines,
            "  The inputs explain little, so no gain is shown. A cause may be lacking, or slow.",
        ]
    for name, (gain, std, delay) in _effects(model).items():
        after = f", after about {format_duration(round(delay) * step)}" * bool(round(delay))
        verdict = after if abs(gain) > 2 * std else ", which the data do not settle"
        lines.append(f"  {name}: steady gain {gain:.3g} +- {2 * std:.2g}{verdict}")
    return lines
