"""A recording made ready for a fit: inputs calculated and held, and untidy stretches marked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from softsense.common.errors import InputError, counted
from softsense.config.formulas import compile_formulas
from softsense.config.schema import UNLIMITED, Signal
from softsense.estimation.core.arrays import Flags, Integers, Vector
from softsense.estimation.symbolic.formulas import calculate
from softsense.offline.identification.cleaning import (
    Period,
    covered,
    find_stops,
    find_stuck,
    with_starts,
)
from softsense.offline.identification.inputs import (
    HeldHistory,
    hold_inputs,
    range_of,
    range_without,
    usual_hold,
)
from softsense.offline.identification.steering import Steering, operands_of
from softsense.offline.outliers import fault_codes
from softsense.offline.recording import Recording

_LEAST_KNOWN = 0.6  # of the results
_MOST_GRADES = 100
_SPARSE = 0.25  # of the readings that a usual candidate has


@dataclass(frozen=True)
class History:
    held: HeldHistory  # of the candidates that can be used, standardised
    signals: dict[str, Signal]  # every input that the sensor file may need, with its limits
    columns: dict[str, Vector]  # of those, as they were read
    grades: Vector | None
    periods: list[Period]
    is_left_out: Flags  # for each sample
    is_included: Flags  # by the user's word
    notes: list[str]


def prepare(
    steering: Steering, recording: Recording, excluded: list[Period], included: list[Period]
) -> History:
    count, step = len(recording.readings), recording.grid.step
    columns = {
        s.name: column for s, column in zip(steering.sampled, recording.readings.T, strict=True)
    }
    columns |= _calculated(steering, columns, count)
    signals = {s.name: s for s in (*steering.sampled, *steering.calculated)}
    drawn = np.array([report.result.sampled_at for report in recording.reports], dtype=np.int64)
    drawn = np.sort(recording.grid.nearest(drawn))
    drawn = drawn[(drawn >= 0) & (drawn < count)]
    names, notes = _without_sparse(steering, columns)

    is_included, gaps = covered(included, count), np.diff(np.unique(drawn))
    if steering.running:
        stops = _held(columns[steering.running], 1.0) <= 0
        if stops.all():
            raise InputError("--running is never true in these data. Check its formula.")
    else:
        stops = find_stops([columns[n] for n in names if signals[n].formula is None], drawn, count)
    periods = with_starts(
        stops & ~is_included, float(np.median(gaps.astype(np.float64))) if len(gaps) else 0.0
    )
    periods = [*(p for p in periods if not is_included[p.start : p.stop].all()), *excluded]
    is_left_out = (covered(periods, count) & ~is_included) | covered(excluded, count)
    if is_left_out.all():
        raise InputError("Every sample is left out. Check --exclude and --running.")

    names.sort(key=lambda name: (name not in steering.kept, name not in steering.signs))
    held = hold_inputs(
        [signals[n] for n in names], [columns[n] for n in names], count, step, drawn, ~is_left_out
    )
    stuck = {
        name: [
            Period(*ends, "stuck", name)
            for ends in find_stuck(columns[name], ~is_left_out & ~is_included)
        ]
        for name in dict.fromkeys(n for s in held.signals for n in sources_of(s, signals))
    }
    for signal, is_known in zip(held.signals, held.is_known, strict=True):
        is_known &= ~covered(
            [p for name in sources_of(signal, signals) for p in stuck[name]], count
        )
    periods += [period for each in stuck.values() for period in each]
    held = _without_gappy(held, drawn[~is_left_out[drawn]], steering.kept)
    if lost := [name for name in steering.kept if name not in {s.name for s in held.signals}]:
        why = next(note for note in held.notes if note.startswith(f"{lost[0]} is left out"))
        raise InputError(f"--keep: {why} Leave it out of --keep.")
    for row, spread in zip(held.values, held.spreads, strict=True):
        row /= spread

    for name, signal in signals.items():  # those that are only operands
        if name not in names and not signal.grade:
            signals[name] = _unlimited(signal, columns[name])
    signals |= {signal.name: signal for signal in held.signals}
    for name in needed_by([steering.running] if steering.running else [], signals):
        signals[name] = replace(signals[name], range=_unlimited(signals[name], columns[name]).range)
    grades = None
    if steering.grade:
        grades, signals[steering.grade] = _grades(
            signals[steering.grade], columns[steering.grade], step
        )
    periods.sort(key=lambda period: period[:2])
    return History(
        held, signals, columns, grades, periods, is_left_out, is_included, notes + held.notes
    )


def needed_by(names: Sequence[str], signals: dict[str, Signal]) -> list[str]:
    """Those, and all that their formulas use."""
    found = list(names)
    for name in found:
        found += [
            n for n in dict.fromkeys(operands_of(signals[name].formula or "")) if n not in found
        ]
    return found


def sources_of(signal: Signal, signals: dict[str, Signal]) -> list[str]:
    """The inputs that are read for it."""
    return [name for name in needed_by([signal.name], signals) if signals[name].formula is None]


def _calculated(steering: Steering, columns: dict[str, Vector], count: int) -> dict[str, Vector]:
    signals = {s.name: s for s in (*steering.sampled, *steering.calculated)}
    needed = [signals[name] for name in needed_by([s.name for s in steering.calculated], signals)]
    table = np.full((count, len(needed)), np.nan)
    for signal, column in zip(needed, table.T, strict=True):
        if signal.formula is None:
            column[:] = np.where(fault_codes(columns[signal.name]), np.nan, columns[signal.name])

    def fail(_: Signal, problem: str) -> NoReturn:
        raise AssertionError(f"it was checked, but {problem}")

    limits = np.full(len(needed), np.inf)
    calculate(compile_formulas(needed, fail), table, -limits, limits)
    return {s.name: column for s, column in zip(needed, table.T, strict=True) if s.formula}


def _without_sparse(steering: Steering, columns: dict[str, Vector]) -> tuple[list[str], list[str]]:
    """A pattern may take in other lab columns, whose values stand in the row of their drawing
    although nobody knew them then."""
    counts = {name: np.count_nonzero(np.isfinite(columns[name])) for name in steering.candidates}
    least = _SPARSE * np.median(list(counts.values())) if counts else 0
    sparse = [
        n
        for n, count in counts.items()
        if count < least and n in steering.matched and n not in steering.kept
    ]
    notes = [
        f"{name} is left out: with {counted(int(counts[name]), 'value')}, it may be from the lab. "
        "If it is a tag, name it in full."
        for name in sparse
    ]
    return [name for name in counts if name not in sparse], notes


def _without_gappy(held: HeldHistory, drawn: Integers, kept: Sequence[str]) -> HeldHistory:
    shares = held.is_known[:, drawn].mean(axis=1) if len(drawn) else np.ones(len(held.signals))
    is_used = (shares >= _LEAST_KNOWN) | np.array([s.name in kept for s in held.signals], np.bool_)
    if is_used.all():
        return held
    notes = [
        f"{held.signals[at].name} is left out: it is missing at {1 - shares[at]:.0%} of results."
        for at in np.flatnonzero(~is_used).tolist()
    ]
    signals = [signal for signal, is_in in zip(held.signals, is_used, strict=True) if is_in]
    arrays = held.values[is_used], held.is_known[is_used], held.spreads[is_used]
    return HeldHistory(signals, *arrays, held.notes + notes)


def _unlimited(signal: Signal, column: Vector) -> Signal:
    """With a range that reaches past zero, since a stop's readings are real."""
    faulty = fault_codes(column)
    sound = column[np.isfinite(column) & ~faulty]
    nominal = float(f"{np.median(sound):.6g}") if len(sound) else 0.0
    limits = UNLIMITED
    if signal.formula is None and len(sound):
        limits = range_of(np.array([min(sound.min(), 0), max(sound.max(), 0)]))
    return replace(signal, nominal=nominal, range=range_without(limits, sound, column[faulty]))


def _grades(signal: Signal, column: Vector, step: int) -> tuple[Vector, Signal]:
    rows = np.flatnonzero(np.isfinite(column))
    if not len(rows):
        raise InputError(f"--grade: {signal.name} has no value in these data. Check its column.")
    codes, counts = np.unique(column[rows], return_counts=True)
    if len(codes) > _MOST_GRADES:
        raise InputError(
            f"--grade: {signal.name} has {len(codes):,} different values, but the limit is "
            f"{_MOST_GRADES}. Name a column of product codes. A measured one goes in --inputs."
        )
    nominal = float(codes[counts.argmax()])
    return _held(column, nominal), replace(
        signal, nominal=nominal, max_hold=usual_hold(rows) * step
    )


def _held(column: Vector, before: float) -> Vector:
    last = np.maximum.accumulate(np.where(np.isfinite(column), np.arange(len(column)), -1))
    return np.where(last < 0, before, column[last])
