"""Which columns hold the time, and their times."""

import re
from collections.abc import Collection, Iterable
from itertools import islice
from typing import TypeAlias

import numpy as np

from softsense.common.errors import quoted
from softsense.common.times import SECOND
from softsense.tables.dates import Stamps, read_dates
from softsense.tables.numbers import read_numbers
from softsense.tables.sheet import Sheet
from softsense.tables.spelling import (
    COMPACT,
    DateOrder,
    Decimal,
    bare,
    is_clock,
    is_date,
    is_number,
    plain,
)
from softsense.tables.vocabulary import REPORTED, SAMPLED, TIME

When: TypeAlias = tuple[int, ...]  # a column; or a date's, and a time of day's

_LIMIT_SECONDS = 1e11  # the year 5138
_OTHER_UNIT = re.compile(r"ms|min(ute)?s?|h(ou)?r?s?|d(ays?)?")
_LOOKS_LIKE_TIME = re.compile(r"(.*_)?(time|date|minutes?|hours?)(_min|_h|_ms)?")
_NAMES_A_TIME = re.compile(r"(.*[^a-z])?(date_?time|time|time_?stamp|date|ts|t)([^a-z].*)?|")


def holds_dates(sheet: Sheet, column: int) -> bool:
    first = sheet.columns[column].first()
    return is_date(first) or bool(
        "date" in plain(sheet.headers[column]) and COMPACT.fullmatch(first)
    )


def find_time(sheet: Sheet, taken: Collection[int], *, is_lab: bool) -> When:
    """Of the rows. Empty if there is none."""
    free = [
        at
        for at, header in enumerate(sheet.headers)
        if at not in taken and not REPORTED.fullmatch(bare(header))
    ]
    named = [at for at in free if _is_named(sheet, at)]
    headers = [bare(header) for header in sheet.headers]
    named.sort(key=lambda at: (not SAMPLED.fullmatch(headers[at]), headers[at] == "t"))
    clocks = [at for at in free if is_clock(sheet.columns[at].first())]
    if dates := [at for at in (*named, *free) if holds_dates(sheet, at)]:
        if len({*dates}) > 1:
            if is_lab and dates[0] not in named:
                sheet.fail(0, dates[0], "is one of several dates. Head the right one sampled_at.")
            sheet.note(
                f"of several dates, {quoted(sheet.headers[dates[0]])} was taken as the time."
            )
        return _with_clock(sheet, dates[0], clocks)
    for at in clocks or (() if named else free):
        if at in clocks or _LOOKS_LIKE_TIME.fullmatch(bare(sheet.headers[at])):
            sheet.fail(0, at, "holds neither dates nor plain seconds. Give those, headed time.")
    if named and _OTHER_UNIT.fullmatch(unit := plain(sheet.units[named[0]])):
        sheet.fail(0, named[0], f"is in {unit}. Give times as dates or as seconds.")
    return tuple(named[:1])


def find_own_times(sheet: Sheet, columns: Collection[int]) -> dict[int, When]:
    """For each of `columns`, the time on its left; if the sheet has several such pairs."""
    starts = [
        at
        for at, header in enumerate(sheet.headers)
        if at not in columns
        and not REPORTED.fullmatch(bare(header))
        and (
            _is_named(sheet, at)
            or (holds_dates(sheet, at) and _is_time_heading(sheet, at))
            or (
                _LOOKS_LIKE_TIME.fullmatch(bare(header)) and _rises(sheet, at) and _is_second(sheet)
            )
        )
    ]
    starts = [at for at in starts if at - 1 not in starts]  # the first of adjacent ones
    if len(starts) < 2 or min(columns, default=0) < starts[0]:
        return {}
    found = {}
    for column in columns:
        start = max(at for at in starts if at < column)
        clocks = [start + 1] if is_clock(sheet.columns[start + 1].first()) else []
        found[column] = _with_clock(sheet, start, clocks)
    return found if {when[0] for when in found.values()} != {starts[0]} else {}


def find_reported(sheet: Sheet, taken: Collection[int]) -> When:
    for at, header in enumerate(sheet.headers):
        first = sheet.columns[at].first()
        is_time = is_date(first) or is_number(first) or bare(header) == "reported_at"
        if at not in taken and REPORTED.fullmatch(bare(header)) and is_time:
            beside = sheet.columns[at + 1 : at + 2]
            return _with_clock(sheet, at, [at + 1 for c in beside if is_clock(c.first())])
    return ()


def is_in_seconds(sheet: Sheet, when: When) -> bool:
    return not holds_dates(sheet, when[0]) and is_number(sheet.columns[when[0]].first())


def read_stamps(sheet: Sheet, when: When, order: DateOrder | None, decimal: Decimal) -> Stamps:
    if is_in_seconds(sheet, when):
        return _read_seconds(sheet, when[0], decimal)
    cells: Iterable[str] = sheet.columns[when[0]]
    if when[1:]:
        pairs = zip(cells, sheet.columns[when[1]], strict=True)
        cells = (f"{day.removesuffix('T00:00:00')} {clock}".strip() for day, clock in pairs)
    return read_dates(sheet, when[0], cells, order)


def _with_clock(sheet: Sheet, column: int, clocks: list[int]) -> When:
    has_own = ":" in sheet.columns[column].first().removesuffix("T00:00:00")
    if has_own or not clocks:
        return (column,)
    return column, min(clocks, key=lambda at: abs(at - column - 0.5))


def _is_named(sheet: Sheet, column: int) -> bool:
    """T is as often a temperature, so it is the time only if it rises at every row."""
    header, unit = bare(sheet.headers[column]), plain(sheet.units[column])
    if header == "t":
        return unit in ("s", "sec") or _rises(sheet, column)
    return bool(TIME.fullmatch(header))


def _is_time_heading(sheet: Sheet, column: int) -> bool:
    header = plain(sheet.headers[column])
    return bool(_NAMES_A_TIME.fullmatch(header)) and not re.search("report|start|end|batch", header)


def _is_second(sheet: Sheet) -> bool:
    """Whether the first column, like the one in question, is some signal's own time."""
    header = bare(sheet.headers[0])
    return bool(_LOOKS_LIKE_TIME.fullmatch(header)) and not TIME.fullmatch(header)


def _rises(sheet: Sheet, column: int) -> bool:
    cells = islice(filter(None, sheet.columns[column]), 100_000)
    try:
        return bool((np.diff([float(cell.replace(",", ".")) for cell in cells]) > 0).all())
    except ValueError:
        return False


def _read_seconds(sheet: Sheet, column: int, decimal: Decimal) -> Stamps:
    numbers = read_numbers(sheet, column, decimal)
    wrong = numbers.below | (numbers.given & ~(np.abs(numbers.values) < _LIMIT_SECONDS))
    if wrong.any():
        cell = sheet.columns[column].cell(row := int(wrong.argmax()))
        sheet.fail(row, column, f"{quoted(cell)} is not a time in seconds. Give dates or seconds.")
    times = np.round(np.nan_to_num(numbers.values) * SECOND).astype(np.int64)
    return Stamps(times, numbers.given, np.zeros_like(numbers.given), in_seconds=True)
