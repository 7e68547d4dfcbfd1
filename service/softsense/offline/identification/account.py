"""What a fit found, in words for a person and in numbers for a program."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from softsense.common.errors import counted, listed
from softsense.common.times import SECOND, format_duration
from softsense.config.fitted_data import LeftOut
from softsense.config.schema import Signal
from softsense.estimation.fitted.transforms import KINDS
from softsense.offline.effects import Effect
from softsense.offline.fitting.lab_fit import LabFit
from softsense.offline.identification.fitted_sensor import FittedSensor
from softsense.offline.identification.history import History
from softsense.offline.identification.steering import Steering

_LITTLE = 0.9  # of the error with no inputs
_FEW_RESULTS = 50
_TOGETHER = 0.98  # a correlation
_SCALES = ("", ", on a logarithmic scale", ", on a logit scale")


def account_of(
    sensor: FittedSensor,
    effects: Mapping[str, Sequence[Effect]],
    steering: Steering,
    history: History,
) -> tuple[list[str], list[str]]:
    """The findings, and the warnings."""
    lines, warnings, names = list[str](), list[str](), [s.name for s in history.held.signals]
    for signal, fit in zip(sensor.labs, sensor.fits, strict=True):
        lines += _findings(signal, fit, effects[signal.name], sensor.data.sample_time)
        warnings += _warnings(signal, fit, effects[signal.name], names)
    used = {signal.name for signal in sensor.inputs}
    if used and (unused := [name for name in names if name not in used]):
        lines.append(f"Not needed, {len(unused):,} of {len(names):,}: {listed(unused)}.")
    if witnesses := sensor.watch.witnesses:
        lines.append(f"Of those, read as witnesses to check the inputs: {listed(witnesses)}.")
    if online := [s.name for s in sensor.inputs if s.role == "measurement"]:
        lines.append(f"These measurements serve as inputs: {listed(online)}.")
    if history.grades is not None:
        lines.append(f"{steering.grade} has {counted(len(np.unique(history.grades)), 'grade')}.")
    return lines, warnings


def _findings(signal: Signal, fit: LabFit, effects: Sequence[Effect], step: int) -> Iterator[str]:
    start = f"{signal.name}, from {counted(len(fit.history.values), 'result')}"
    if not effects:
        follows = "the grade and the lab" if fit.history.grades is not None else "the lab"
        yield (
            f"{start}: the inputs say nothing about it, so none is used. The sensor follows "
            f"{follows} alone, and will do little better than holding the last result."
        )
        return
    yield (
        f"{start}{_SCALES[fit.transform.kind]}: a result that is left out is missed by "
        f"{fit.errors[0]:.3g}, or by {fit.errors[1]:.3g} with no inputs. "
        "That flatters: backtest on later data."
    )
    yield from (f"  {effect.name}: {effect.words(step)}" for effect in effects)
    if signal.time_std:
        yield f"  Its sampling times may be off by about {format_duration(signal.time_std)}."


def _warnings(
    signal: Signal,
    fit: LabFit,
    effects: Sequence[Effect],
    names: Sequence[str],
) -> Iterator[str]:
    """What the data cannot settle. `names` are those of the history's inputs."""
    name, count = signal.name, len(fit.history.values)
    if count < _FEW_RESULTS:
        yield f"{name}: {counted(count, 'result')} are few, so the choice of inputs may be chance."
    if not effects or fit.errors[0] > _LITTLE * fit.errors[1]:
        yield f"{name}: the inputs explain little of it. A cause may be lacking, or slow."
    if held := [names[at] for at in fit.denied]:
        yield f"{name}: the data go against the sign of {listed(held)}, so the gain is 0."
    if unsettled := [
        e.name for e in effects if not (e.is_settled or e.is_curved or e.name in held)
    ]:
        yield f"{name}: the data do not settle the gain of {listed(unsettled)}."
    used = sorted(fit.shares)
    if len(used) > 1:
        with np.errstate(all="ignore"):
            alike = np.corrcoef([fit.history.inputs[at][fit.history.samples] for at in used])
        pairs = np.argwhere(np.triu(np.abs(alike) > _TOGETHER, 1)).tolist()
        if words := [f"{names[used[i]]} and {names[used[j]]}" for i, j in pairs]:
            yield f"{name}: {listed(words, most=5)} move together. Do not control by their gains."


def left_out_lines(left_out: Sequence[LeftOut], most: int) -> Iterator[str]:
    """The first `most` of those that cost a result."""
    costly = [each for each in left_out if each.results]
    shown = left_out if len(left_out) <= most else costly[:most]
    if left_out:
        yield "Left out:"
    yield from (f"  {each.words()}" for each in shown)
    if len(shown) < len(left_out):
        yield f"  and {len(left_out) - len(shown):,} more, which --report and --json list."


def summary_of(sensor: FittedSensor, effects: Mapping[str, Sequence[Effect]]) -> dict[str, Any]:
    seconds = sensor.data.sample_time / SECOND
    labs = {
        signal.name: {
            "count": len(fit.history.values),
            "terms": len(fit.model.terms),
            "gains": {e.name: e.gain for e in effects[signal.name]},
            "gain_stds": {e.name: e.gain_std for e in effects[signal.name]},
            "delays": {e.name: e.delay * seconds for e in effects[signal.name]},
            "shares": {e.name: e.share for e in effects[signal.name]},
            "transform": KINDS[fit.transform.kind],
            "time_std": signal.time_std / SECOND,
            "rmse_left_out": fit.errors[0],
            "rmse_left_out_no_inputs": fit.errors[1],
        }
        for signal, fit in zip(sensor.labs, sensor.fits, strict=True)
    }
    left_out = [
        {
            "from": each.start,
            "until": each.end,
            "why": each.why,
            "signal": each.signal,
            "results": each.results,
        }
        for each in sensor.data.left_out
    ]
    inputs = [signal.name for signal in sensor.inputs]
    found = {"inputs": inputs, "witnesses": sensor.watch.witnesses, "lab": labs}
    return {"type": "regression", **found, "left_out": left_out}
