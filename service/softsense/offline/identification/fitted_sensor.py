"""From exports to a fitted sensor: its data file, and the signals of its sensor file."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from softsense.common.errors import InputError, counted, listed
from softsense.common.progress import report_progress
from softsense.config.fitted_data import FittedData, InputHistory, LeftOut
from softsense.config.schema import UNLIMITED, Signal
from softsense.estimation.core.arrays import Flags, Vector
from softsense.estimation.fitted.lab_model import LabTerm
from softsense.estimation.fitted.transforms import LOGIT
from softsense.offline.fitting.lab_errors import mistyped
from softsense.offline.fitting.lab_fit import (
    FEWEST_RESULTS,
    GATE,
    LabFit,
    LabSteering,
    fit_lab,
)
from softsense.offline.fitting.lab_history import LabHistory
from softsense.offline.identification.cleaning import Period
from softsense.offline.identification.history import History, needed_by, sources_of
from softsense.offline.identification.inputs import rounded
from softsense.offline.identification.steering import Steering
from softsense.offline.identification.watch import Watch, plan_watch
from softsense.offline.recording import Recording

_MOST_RESULTS = 20_000
_TEMPERATURE = re.compile(r"(°|deg\.? ?|℃|℉)[CF]?|[CF]", re.I)  # which may go below zero


@dataclass(frozen=True)
class LabOptions:
    """Durations are in microseconds."""

    transform: str | None
    averaged_over: int
    time_std: int | None


@dataclass(frozen=True)
class FittedSensor:
    data: FittedData
    inputs: list[Signal]  # of the sensor file, but for the witnesses
    labs: list[Signal]
    fits: list[LabFit]
    notes: list[str]
    watch: Watch


def fit_sensor(
    steering: Steering, recording: Recording, history: History, options: LabOptions
) -> FittedSensor:
    held, step = history.held, recording.grid.step
    places = {signal.name: at for at, signal in enumerate(held.signals)}
    span = max(round(options.averaged_over / step), 1)
    rows = [row if span == 1 else _trailing_mean(row, span) for row in held.values]
    signs = {places[name]: sign for name, sign in steering.signs.items() if name in places}
    time_std = None if options.time_std is None else options.time_std / step
    kept = [places[name] for name in steering.kept]
    choices = LabSteering(options.transform, kept, 0 if span > 1 else time_std, history.is_included)
    is_known = [row & ~history.is_left_out for row in held.is_known]

    labs, fits, notes, periods = [], [], list[str](), list(history.periods)
    for signal in steering.labs:
        every = _results_of(signal, recording, notes)
        every = replace(every, inputs=rows, grades=history.grades, signs=signs)
        left_out = np.append(0, history.is_left_out.cumsum())
        every = every.take(
            left_out[every.samples + 1] == left_out[np.maximum(every.samples - span + 1, 0)]
        )
        _check(signal, every.values)
        slips, reach = mistyped(every.values)
        slips &= ~history.is_included[every.samples]
        if slips.any():
            signal = _without_slips(signal, every.values, slips, reach, notes)
            periods += [
                Period(at, at + 1, "mistyped result", signal.name)
                for at in every.samples[slips].tolist()
            ]
            every = every.take(~slips)
            _check(signal, every.values)
        fit = fit_lab(
            signal.name,
            every,
            is_known,
            choices,
            partial(report_progress, f"fitting {signal.name}"),
        )
        periods += [Period(at, at + 1, "wild result", signal.name) for at in fit.wild]
        if fit.unknown:
            notes.append(
                f"{signal.name}: {counted(fit.unknown, 'result')} left out, drawn while an input "
                "was not known, or too soon after."
            )
        fits.append(fit)
        labs.append(_lab_signal(signal, fit, options, step))

    used = sorted({term.input for fit in fits for term in fit.model.terms})
    names = [held.signals[at].name for at in used]
    needed = {
        *needed_by([*names, *filter(None, [steering.grade, steering.running])], history.signals)
    }
    signals = history.signals
    tags = [n for n, s in signals.items() if n in needed and not (s.formula or s.grade)]
    drawn = np.concatenate([fit.history.samples for fit in fits])
    watch = plan_watch(history, tags, drawn, min(fit.model.interval for fit in fits), step)
    read = {n for at in used for n in sources_of(held.signals[at], history.signals)}
    for period in [p for p in periods if p.why == "stuck" and p.signal not in read]:
        periods.remove(period)
        start, end = (recording.spell(recording.grid.time(at)) for at in period[:2])
        notes.append(f"{period.signal} is stuck from {start} to {end}, but is not needed.")
    data = FittedData(
        step,
        [
            _input_history(
                held.signals[at], held.values[at][~history.is_left_out], held.spreads[at]
            )
            for at in used
        ],
        steering.grade,
        {
            lab.name: replace(
                fit.model, terms=[LabTerm(used.index(t.input), *t[1:]) for t in fit.model.terms]
            )
            for lab, fit in zip(labs, fits, strict=True)
        },
        {
            lab.name: {held.signals[at].name: share for at, share in fit.shares.items()}
            for lab, fit in zip(labs, fits, strict=True)
        },
        [_left_out(period, recording) for period in sorted(periods, key=lambda p: p[:2])],
        watch.tags,
        watch.covariance,
    )
    inputs = [watch.signals.get(name, s) for name, s in signals.items() if name in needed]
    return FittedSensor(data, inputs, labs, fits, notes, watch)


def _results_of(signal: Signal, recording: Recording, notes: list[str]) -> LabHistory:
    results = [r.result for r in recording.reports if r.result.measurement == signal.name]
    results.sort(key=lambda result: (result.sampled_at, result.value))
    times = np.array([result.sampled_at for result in results], dtype=np.int64)
    samples, values = recording.grid.nearest(times), np.array([result.value for result in results])
    inside = (samples >= 0) & (samples < len(recording.readings))
    if outside := int((~inside).sum()):
        notes.append(
            f"{signal.name}: {counted(outside, 'result')} outside the data's time span left out."
        )
    every = LabHistory([], samples, times, values, np.zeros(len(values)), None, {})
    return every.take(np.flatnonzero(inside)[-_MOST_RESULTS:])


def _check(signal: Signal, values: Vector) -> None:
    if len(values) < FEWEST_RESULTS:
        raise InputError(
            f"{signal.name} has {counted(len(values), 'usable result')} in the data's time span, "
            f"but needs at least {FEWEST_RESULTS}. Check its name and the times, or export more."
        )
    if not 1e-100 < np.ptp(values) < 1e100:
        problem = "a wild value" if np.ptp(values) > 1 else f"every result at {values[0]:g}"
        raise InputError(
            f"{signal.name} has {problem}, so nothing can be fitted. Check its column."
        )


def _without_slips(
    signal: Signal, values: Vector, slips: Flags, reach: float, notes: list[str]
) -> Signal:
    notes.append(
        f"{signal.name}: {counted(int(slips.sum()), 'result')} left out as mistyped, being far "
        f"from the rest ({listed((f'{value:g}' for value in values[slips]), most=5)}). "
        "Its range says so."
    )
    ends = values[~slips].min() - reach / 2, values[~slips].max() + reach / 2
    return replace(signal, range=(rounded(ends[0], 10 * reach), rounded(ends[1], 10 * reach)))


def _lab_signal(signal: Signal, fit: LabFit, options: LabOptions, step: int) -> Signal:
    values, bounds = fit.history.values, UNLIMITED
    if values.min() >= 0 and not _TEMPERATURE.fullmatch(signal.unit):
        is_share = options.transform == "logit" or ("%" in signal.unit and fit.transform.top == 100)
        bounds = 0.0, fit.transform.top if is_share and fit.transform.kind == LOGIT else math.inf
    return replace(
        signal,
        nominal=rounded(float(np.median(values)), float(values.std())),
        bounds=bounds,
        gate=GATE,
        gate_patience=1,
        averaged_over=options.averaged_over,
        time_std=round(fit.time_std * step) if options.time_std is None else options.time_std,
    )


def _trailing_mean(row: Vector, span: int) -> Vector:
    sums = np.cumsum(np.concatenate([np.full(span, row[0]), row]))
    return np.asarray((sums[span:] - sums[:-span]) / span)


def _input_history(signal: Signal, standardised: Vector, scale: float) -> InputHistory:
    low, high = (signal.nominal + scale * np.quantile(standardised, [0.01, 0.99])).tolist()
    return InputHistory(signal.name, signal.nominal, float(scale), low, high)


def _left_out(period: Period, recording: Recording) -> LeftOut:
    start, end = (recording.grid.time(at) for at in period[:2])
    results = sum(
        period.start <= recording.grid.nearest(r.result.sampled_at) < period.stop
        and (not period.why.endswith("result") or r.result.measurement == period.signal)
        for r in recording.reports
    )
    return LeftOut(recording.spell(start), recording.spell(end), period.why, period.signal, results)
