"""Local times as UTC, through the clock changes."""

from datetime import datetime, timedelta, tzinfo

import numpy as np

from softsense.common.errors import counted, quoted
from softsense.common.times import DAY, MINUTE
from softsense.estimation.core.arrays import Flags, Integers
from softsense.tables.dates import Stamps
from softsense.tables.sheet import Sheet

_MICROSECOND = timedelta(microseconds=1)
_QUARTER = 15 * MINUTE  # clocks change on multiples of this


def in_utc(
    sheet: Sheet, column: int, stamps: Stamps, zone: tzinfo | None, logs: Integers | None
) -> tuple[Integers, Flags]:
    """The times, and which rows have one.

    Rows with the same number in `logs` were written in order, which tells the two passes through
    a repeated hour apart. With None, nothing does.
    """
    times, given, rows = stamps.times.copy(), stamps.given.copy(), np.flatnonzero(stamps.local)
    if not len(rows):
        return times, given

    def fail(row: int, problem: str) -> None:
        sheet.fail(row, column, f"{quoted(sheet.columns[column].cell(row))} {problem}")

    if zone is None:
        fail(
            rows[0],
            "has no offset, and the sensor has no timezone. Set timezone in the sensor file, "
            "or give --timezone, such as Europe/Oslo or UTC.",
        )
    assert zone is not None
    quarters, which = np.unique(times[rows] // _QUARTER, return_inverse=True)
    early, late = np.array([_offsets(zone, quarter) for quarter in quarters.tolist()])[which].T
    if stamps.has_clock and (early < late).any():
        fail(
            rows[(early < late).argmax()],
            f"does not exist in timezone {zone}: a clock change skips it. If the logger "
            "keeps winter time, give a fixed --timezone, such as Etc/GMT-1 for UTC+1.",
        )
    times[rows] -= early
    twice = (early > late) & stamps.has_clock
    if twice.any() and logs is None:
        fail(
            rows[twice.argmax()],
            f"is ambiguous in timezone {zone}: a clock change repeats it. "
            "Add an offset such as +01:00.",
        )
    if twice.any() and logs is not None:
        shifts = dict(zip(rows[twice].tolist(), (early - late)[twice].tolist(), strict=True))
        repeated = rows[twice]
        for log in np.unique(logs[repeated]).tolist():
            own = repeated[logs[repeated] == log]
            steps = np.sign(np.diff(stamps.times[stamps.given & (logs == log)]))
            own = own[::-1] if steps.sum() < 0 else own
            nights = np.flatnonzero(np.abs(np.diff(stamps.times[own])) > DAY) + 1
            for night in np.split(own, nights):
                second = _second_pass(stamps.times[night])
                if second is None:
                    given[night] = False
                else:
                    times[night[second]] += shifts[night[0]]
        lost = int((stamps.given & ~given).sum())
        sheet.note(
            f"a clock change in {zone} repeats an hour; "
            + (
                f"{counted(lost, 'row')} left out, whose order does not show their pass."
                if lost
                else "its two passes were told apart by the order of the rows."
            )
        )
    return times, given


def _offsets(zone: tzinfo, quarter: int) -> list[int]:
    """Before and after any change of the clock at this local time."""
    moment = datetime(1970, 1, 1, tzinfo=zone) + quarter * _QUARTER * _MICROSECOND
    offsets = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return [offset // _MICROSECOND for offset in offsets]


def _second_pass(times: Integers) -> Flags | None:
    steps, order = np.diff(times), np.arange(len(times))
    for turns in (np.flatnonzero(steps < 0), np.flatnonzero(steps <= 0)):
        if len(turns) == 1:
            return np.asarray(order > turns[0])
    if len(times) % 2 == 0 and not steps[::2].any() and (steps[1::2] > 0).all():  # sorted as text
        return np.asarray(order % 2 == 1)
    return None
