"""How a fitted sensor keeps watch over its inputs: its witnesses, gates and times to freeze."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.common.times import SECOND
from softsense.config.fitted_data import TagHistory
from softsense.config.schema import Signal
from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.fitted.stops import StopRule, stopped_rows
from softsense.offline.fitting.tag_fit import best_witnesses, fit_tags
from softsense.offline.identification.cleaning import covered, find_stuck
from softsense.offline.identification.history import History
from softsense.offline.identification.inputs import centre_and_scale

_MOST_WITNESSES, _ROWS_FOR_EACH = 12, 8
_FEWEST_TAGS, _FEWEST_FLOWS = 6, 3  # to tell a stop by, if there are so many
_LEAST_KNOWN, _FEWEST_VALUES = 0.8, 12  # for a witness; and for a gate, which a switch cannot have
_MOST_CHOSEN_ON, _MOST_FITTED = 3000, 100_000  # samples
_FROZEN_FACTOR, _FROZEN_SAMPLES, _FROZEN_TIME = 2, 4, 30 * SECOND
_MOST_FALSE_STOPS = 0.02  # of the results


@dataclass(frozen=True)
class Watch:
    signals: dict[str, Signal]  # the tags that are checked, with their limits
    witnesses: list[str]
    tags: list[TagHistory]
    covariance: Matrix
    finds_stops: bool


def plan_watch(
    history: History, needed: Sequence[str], drawn: Integers, interval: float, step: int
) -> Watch:
    """`needed` are the inputs that are read for the estimate, and `drawn` the results' samples."""
    held, is_running = history.held, ~history.is_left_out
    places = {signal.name: at for at, signal in enumerate(held.signals)}
    scales = {
        name: (held.signals[at].nominal, float(held.spreads[at])) for name, at in places.items()
    }
    for name in (name for name in needed if name not in places):
        usual = _usable(history, name)[is_running]
        if len(usual := usual[np.isfinite(usual)]) and np.ptp(usual):
            scales[name] = centre_and_scale(usual)

    def standardised(name: str, rows: slice | Integers) -> Vector:
        return np.asarray((_usable(history, name)[rows] - scales[name][0]) / scales[name][1])

    names, rows = [name for name in needed if name in scales], np.flatnonzero(is_running)
    rows = rows[:: len(rows) // _MOST_CHOSEN_ON + 1]
    own = np.nan_to_num([standardised(name, rows) for name in names]).reshape(-1, len(rows))
    witnesses = _witnesses(history, names, own, rows) if names else []
    names += witnesses

    last = int(np.flatnonzero(is_running)[-1]) + 1
    span = slice(max(last - _MOST_FITTED, 0), last)
    Z = np.empty((span.stop - span.start, len(names)))
    for name, column in zip(names, Z.T, strict=True):
        column[:] = np.clip(standardised(name, span), -1e9, 1e9)
    fit, signals, tags = fit_tags(Z, history.is_left_out[span], interval), {}, []
    for at, name in enumerate(names):
        readings = np.where(is_running, _usable(history, name), np.nan)
        gate = float(fit.check.gate[at]) if _is_measured(readings[rows]) else math.inf
        signals[name] = replace(
            history.signals[name], gate=gate, frozen_after=_frozen_after(readings, step)
        )
        numbers = fit.mean, fit.slow_variance, fit.check.jump, fit.check.persistence
        tags.append(TagHistory(name, *scales[name], *(float(each[at]) for each in numbers)))

    rule = StopRule(
        np.arange(len(names)), *np.array([scales[n] for n in names]).reshape(-1, 2).T.copy()
    )
    at_results = np.array([history.columns[name][drawn] for name in names]).reshape(-1, len(drawn))
    false_stops = stopped_rows(rule, at_results.T.copy()).mean()
    return Watch(signals, witnesses, tags, fit.check.covariance, false_stops <= _MOST_FALSE_STOPS)


def _witnesses(history: History, names: Sequence[str], own: Matrix, rows: Integers) -> list[str]:
    held = history.held
    places = [
        at
        for at, signal in enumerate(held.signals)
        if signal.formula is None
        and signal.name not in names
        and held.is_known[at, rows].mean() >= _LEAST_KNOWN
        and _is_measured(held.values[at, rows])
    ]
    most = min(_MOST_WITNESSES, max(len(rows) // _ROWS_FOR_EACH - len(names), 0))
    chosen = [places[at] for at in best_witnesses(own, held.values[:, rows][places], most)]

    # A stop is told best by tags that fell to zero in the history's, or that would stand out then.
    stopped = np.flatnonzero(
        covered([p for p in history.periods if p.why == "stop"], held.values.shape[1])
    )

    def merit(at: int) -> tuple[bool, bool]:
        signal = held.signals[at]
        fell = np.abs(history.columns[signal.name][stopped]) < 0.1 * abs(signal.nominal)
        stands_out = abs(signal.nominal) > 5 * held.spreads[at]
        return stands_out and 2 * fell.sum() > len(stopped), stands_out

    for at in sorted((at for at in places if at not in chosen), key=merit, reverse=True):
        is_short = len(names) + len(chosen) < _FEWEST_TAGS and merit(at)[1]
        if not (
            is_short or (merit(at)[0] and sum(merit(each)[0] for each in chosen) < _FEWEST_FLOWS)
        ):
            break
        chosen.append(at)
    return [held.signals[at].name for at in sorted(chosen)]


def _usable(history: History, name: str) -> Vector:
    column, (low, high) = history.columns[name], history.signals[name].range
    is_sound: Flags = (column >= low) & (column <= high)
    for start, stop in find_stuck(column, ~history.is_left_out & ~history.is_included):
        is_sound[start:stop] = False
    return np.where(is_sound, column, np.nan)


def _is_measured(readings: Vector) -> bool:
    return len(np.unique(readings[np.isfinite(readings)])) >= _FEWEST_VALUES


def _frozen_after(readings: Vector, step: int) -> int:
    """Twice as long as it has ever stood still. 0 for a setpoint, which may do so for ever."""
    rows = np.flatnonzero(np.isfinite(readings))
    changes = np.flatnonzero(np.diff(readings[rows], prepend=np.nan) != 0)
    if len(changes) < max(30, len(rows) / 100):
        return 0
    # By readings, and their usual spacing, so that a gap or a stop does not count.
    longest = int(np.diff(changes, append=len(rows)).max()) * int(np.median(np.diff(rows)))
    return max(_FROZEN_FACTOR * longest, _FROZEN_SAMPLES, -(-_FROZEN_TIME // step)) * step
