"""The inputs' history as a sensor would hold it, and the limits that the history suggests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.common.errors import counted
from softsense.config.schema import UNLIMITED, Signal
from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.offline.outliers import far_cluster, fault_codes

_RANGE = 10  # spreads of the middle 96 % of the readings, past that middle
_TWIN = 1e-8  # of a correlation, from 1
_USUAL_HOLD = 10  # samples
_FEWEST = 20  # results, to say where an input usually is


@dataclass(frozen=True)
class HeldHistory:
    """Of the inputs that move. Each has its nominal value, its range and its `max_hold` set."""

    signals: list[Signal]
    values: Matrix  # (inputs, samples), less the nominal values
    is_known: Flags  # it has been read, and not longer ago than `max_hold`
    spreads: Vector
    notes: list[str]


def hold_inputs(
    signals: Sequence[Signal],
    columns: Sequence[Vector],
    count: int,
    step: int,
    lab_samples: Integers | None = None,
    is_running: Flags | None = None,
) -> HeldHistory:
    """Fault codes count as missing. For a fitted sensor, which has the last two, so does any
    reading far from the others; but in a step test that may be the step."""
    kept, notes, spreads = list[Signal](), list[str](), list[float]()
    values, is_known = np.empty((len(signals), count)), np.empty((len(signals), count), np.bool_)
    is_running = np.ones(count, np.bool_) if is_running is None else is_running
    glimpses = np.empty((len(signals), len(range(0, count, count // 500 + 1))))
    for signal, column in zip(signals, columns, strict=True):
        rows, faulty = np.flatnonzero(np.abs(column) < 1e100), fault_codes(column)
        if lab_samples is not None:
            stuck = far_cluster(np.where(faulty, np.nan, column))
            # If the lab sampled then as usual, it is a way of running, and no fault or shutdown.
            faulty |= stuck & (stuck[lab_samples].sum() <= stuck.mean() * len(lab_samples) / 2)
        sound = column[rows[~faulty[rows] & is_running[rows]]]
        limits = UNLIMITED if lab_samples is None or not len(sound) else range_of(sound)
        low, high = limits = range_without(limits, sound, column[faulty])
        inside = (column[rows] >= low) & (column[rows] <= high)
        if len(wild := column[rows[~inside & is_running[rows]]]):
            notes.append(
                f"{signal.name}: {counted(len(wild), 'reading')} far from all the others, such as "
                f"{wild[0]:g}, taken as missing. Its range says so."
            )
        rows = rows[inside]
        usual = column[rows[is_running[rows]]]
        if not len(usual) or np.ptp(usual) <= 1e-12 * np.abs(usual).max():
            cause = f"is frozen at {usual[0]:g}" if len(usual) else "has no readings"
            notes.append(f"{signal.name} is left out: it {cause}.")
            continue
        centre, spread = float(usual.mean()), float(usual.std())
        if lab_samples is not None:
            drawn = column[
                rows[np.maximum(np.searchsorted(rows, lab_samples, side="right") - 1, 0)]
            ]
            drawn = drawn[is_running[lab_samples]]
            centre, spread = centre_and_scale(
                drawn if len(drawn) >= _FEWEST and np.ptp(drawn) else usual
            )
        hold, nominal, at = usual_hold(rows), rounded(centre, spread), len(kept)
        last = np.maximum(np.searchsorted(rows, np.arange(count), side="right") - 1, 0)
        age = np.arange(count) - rows[last]
        values[at], is_known[at] = column[rows[last]] - nominal, (age >= 0) & (age <= hold)
        glimpses[at] = _direction(values[at, :: count // 500 + 1])
        for other in np.flatnonzero(np.abs(glimpses[:at] @ glimpses[at]) >= 1 - _TWIN).tolist():
            is_alike = abs(_direction(values[at]) @ _direction(values[other])) >= 1 - _TWIN
            if is_alike and (is_known[other] >= is_known[at]).all():
                notes.append(f"{signal.name} is left out: it only repeats {kept[other].name}.")
                break
        else:
            hold = 0 if hold == _USUAL_HOLD else hold * step
            kept.append(replace(signal, nominal=nominal, range=limits, max_hold=hold))
            spreads.append(spread)
    return HeldHistory(kept, values[: len(kept)], is_known[: len(kept)], np.array(spreads), notes)


def usual_hold(rows: Integers) -> int:
    """For how many samples a value holds, given the samples that have one."""
    return max(_USUAL_HOLD, 3 * int(np.quantile(np.diff(rows, prepend=rows[0]), 0.9)))


def centre_and_scale(readings: Vector) -> tuple[float, float]:
    """The median, and a deviation that a few wild readings do not swell."""
    low, middle, high = np.quantile(readings, [0.02, 0.5, 0.98]).tolist()
    trimmed, whole = float(np.clip(readings, low, high).std()), float(readings.std())
    return middle, trimmed if trimmed > 0.05 * whole else whole


def _direction(row: Vector) -> Vector:
    """Two inputs have the same, or its opposite, if they differ only in their unit."""
    row = row - row.mean()
    return np.asarray(row / (np.linalg.norm(row) or 1.0))


def rounded(value: float, scale: float) -> float:
    """To about a thousandth of `scale`."""
    return round(value, 3 - int(np.floor(np.log10(scale))))


def range_without(
    limits: tuple[float, float], sound: Vector, faulty: Vector
) -> tuple[float, float]:
    """The limits, drawn in to halfway between the sound readings and any faulty ones."""
    (low, high), (least, most) = limits, (sound.min(initial=np.inf), sound.max(initial=-np.inf))
    if len(sound) and (faulty < least).any():
        gap = least - faulty[faulty < least].max()
        low = max(low, rounded(float(least - gap / 2), 10 * gap))
    if len(sound) and (faulty > most).any():
        gap = faulty[faulty > most].min() - most
        high = min(high, rounded(float(most + gap / 2), 10 * gap))
    return low, high


def range_of(readings: Vector) -> tuple[float, float]:
    low, high = np.quantile(readings, [0.02, 0.98]).tolist()
    if not (reach := _RANGE * (high - low)):
        return UNLIMITED
    return rounded(low - reach, 100 * reach), rounded(high + reach, 100 * reach)
