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


@dataclass(frozen=True)
class HeldHistory:
    """Of the inputs that move. Each has its nominal value, its range and its `max_hold` set."""

    signals: list[Signal]
    values: Matrix  # (inputs, samples), less the nominal values
    is_known: Flags  # it has been read, and not longer ago than `max_hold`
    spreads: Vector
    notes: list[str]

    def standardised(self, which: Sequence[int]) -> Matrix:
        rows = self.values[list(which)]
        rows /= self.spreads[list(which), None]
        return rows


def hold_inputs(
    signals: Sequence[Signal], readings: Matrix, step: int, lab_samples: Integers | None
) -> HeldHistory:
    """Fault codes count as missing. For a regression, which has `lab_samples`, so does any reading
    far from the others; but in a step test that may be the step."""
    count, kept, notes, spreads = len(readings), list[Signal](), list[str](), list[float]()
    values, is_known = np.empty((len(signals), count)), np.empty((len(signals), count), np.bool_)
    for signal, column in zip(signals, readings.T, strict=True):
        rows, faulty = np.flatnonzero(np.abs(column) < 1e100), fault_codes(column)
        if lab_samples is not None:
            stuck = far_cluster(np.where(faulty, np.nan, column))
            # If the lab sampled then as usual, it is a way of running, and no fault or shutdown.
            faulty |= stuck & (stuck[lab_samples].sum() <= stuck.mean() * len(lab_samples) / 2)
        sound = column[rows][~faulty[rows]]
        limits = UNLIMITED if lab_samples is None or not len(sound) else _range_of(sound)
        low, high = limits = range_without(limits, sound, column[faulty])
        inside = (column[rows] >= low) & (column[rows] <= high)
        if wild := int((~inside).sum()):
            notes.append(
                f"{signal.name}: {counted(wild, 'reading')} far from all the others, such as "
                f"{column[rows][~inside][0]:g}, taken as missing. Its range says so."
            )
        rows = rows[inside]
        if not len(rows) or np.ptp(column[rows]) <= 1e-12 * np.abs(column[rows]).max():
            cause = f"is frozen at {column[rows[0]]:g}" if len(rows) else "has no readings"
            notes.append(f"{signal.name} is left out: it {cause}.")
            continue
        hold = max(_USUAL_HOLD, 3 * int(np.quantile(np.diff(rows), 0.9)))
        last = np.maximum(np.searchsorted(rows, np.arange(count), side="right") - 1, 0)
        age, spread = np.arange(count) - rows[last], float(column[rows].std())
        nominal = rounded(float(column[rows].mean()), spread)
        values[len(kept)], is_known[len(kept)] = (
            column[rows[last]] - nominal,
            (age >= 0) & (age <= hold),
        )
        twin = _twin(values[len(kept)], is_known[len(kept)], values[: len(kept)], is_known)
        if twin is not None:
            notes.append(f"{signal.name} is left out: it only repeats {kept[twin].name}.")
            continue
        hold = 0 if hold == _USUAL_HOLD else hold * step
        kept.append(replace(signal, nominal=nominal, range=limits, max_hold=hold))
        spreads.append(spread)
    return HeldHistory(kept, values[: len(kept)], is_known[: len(kept)], np.array(spreads), notes)


def _twin(row: Vector, is_known: Flags, earlier: Matrix, were_known: Flags) -> int | None:
    """An earlier input that is the same but for its unit, and is known wherever this one is."""
    for at, other in enumerate(earlier):
        if _is_alike(row[:: len(row) // 500 + 1], other[:: len(row) // 500 + 1]) and (
            _is_alike(row, other) and (were_known[at] >= is_known).all()
        ):
            return at
    return None


def _is_alike(one: Vector, other: Vector) -> bool:
    one, other = one - one.mean(), other - other.mean()
    return bool(abs(one @ other) >= (1 - _TWIN) * np.linalg.norm(one) * np.linalg.norm(other))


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


def _range_of(readings: Vector) -> tuple[float, float]:
    low, high = np.quantile(readings, [0.02, 0.98]).tolist()
    if not (reach := _RANGE * (high - low)):
        return UNLIMITED
    return rounded(low - reach, 100 * reach), rounded(high + reach, 100 * reach)
