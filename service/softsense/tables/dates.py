"""Cells as times. Other spellings are rewritten as ISO 8601, and never by a guess."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from softsense.config.errors import InputError, quoted
from softsense.config.times import SECOND, parse_time
from softsense.estimation.arrays import Integers
from softsense.tables.numbers import Decimal, is_number, read_numbers
from softsense.tables.sheet import Sheet

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]

_LIMIT_SECONDS = 1e11  # the year 5138
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d([.,]\d+)?)?(Z|[-+][\d:]+)?)?|\d{8}T[\d.Z+-]+"
)
_SPELT = re.compile(
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-/., ] ?(?P<c>\d{1,4})"
    r"(?:(?:T|,? +)(?P<hour>\d{1,2})(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?(?P<half>[ap]m)?"
    r" ?(?P<offset>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.I,
)


def is_date(cell: str) -> bool:
    return bool(_ISO.fullmatch(cell) or _SPELT.fullmatch(cell))


def is_in_seconds(sheet: Sheet, column: int) -> bool:
    return is_number(next(filter(None, sheet.columns[column]), ""))


def read_seconds(sheet: Sheet, column: int, decimal: Decimal, blank: int | None = None) -> Integers:
    """A numeric time column. An empty cell is `blank`, or an error if that is None."""
    seconds = read_numbers(sheet, column, decimal)
    for row in np.flatnonzero(~(np.abs(seconds) < _LIMIT_SECONDS)).tolist():
        cell = sheet.columns[column][row]
        if cell or blank is None:
            sheet.fail(row, column, f"{quoted(cell)} is not a time in seconds. Correct the row.")
    times = np.round(np.nan_to_num(seconds) * SECOND).astype(np.int64)
    return np.where(np.isnan(seconds), blank or 0, times)


def read_dates(
    sheet: Sheet,
    column: int,
    cells: Sequence[str],
    zone: ZoneInfo | None,
    order: DateOrder | None,
    blank: int | None = None,
) -> Integers:
    """`cells` are the column's, perhaps with a time of day joined on. `blank` is as above."""
    spelt = {
        row: match
        for row, cell in enumerate(cells)
        if not _ISO.fullmatch(cell) and (match := _SPELT.fullmatch(cell))
    }
    order = order or _find_order(sheet, column, spelt)
    times = np.full(len(cells), blank or 0, dtype=np.int64)
    for row, cell in enumerate(cells):
        try:
            if cell:
                times[row] = parse_time(_as_iso(spelt[row], order) if row in spelt else cell, zone)
            elif blank is None:
                raise InputError("is empty. Give the row a time, or remove it.")
        except InputError as error:
            sheet.fail(
                row, column, f"{quoted(cell)}, read as {error}" if row in spelt else str(error)
            )
    return times


def _find_order(sheet: Sheet, column: int, spelt: dict[int, re.Match[str]]) -> DateOrder:
    """Of the dates that are three numbers and do not start with a full year."""
    open_rows = [r for r, m in spelt.items() if (m["a"] + m["b"]).isdigit() and len(m["a"]) < 3]
    for match in (spelt[row] for row in open_rows):
        if len(match["c"]) == 4 and (int(match["a"]) > 12 or match["mark"] == "."):
            return "dmy"
        if int(match["b"]) > 12:
            return "mdy"
    if open_rows:
        sheet.fail(
            open_rows[0],
            column,
            f"the order of day, month and year in {quoted(spelt[open_rows[0]][0])} is ambiguous. "
            "Settle it with --date-order dmy, mdy or ymd.",
        )
    return "dmy"


def _as_iso(match: re.Match[str], order: str) -> str:
    if match["a"].isalpha():
        order = "mdy"
    elif len(match["a"]) > 2:
        order = "ymd"
    elif match["b"].isalpha() and order == "mdy":
        order = "dmy"
    date = dict(zip(order, (match["a"], match["b"], match["c"]), strict=True))
    month = date["m"]
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(date["m"].lower()):
            month = str(number)
    year = date["y"]
    if len(year) == 2 and year.isdigit():
        year = ("19" if int(year) >= 69 else "20") + year  # as POSIX reads them
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    offset = match["offset"] or ""
    clock = f"{hour:02}{match['rest'] or ':00'}{'Z' if offset.isalpha() else offset}"
    return f"{year}-{month:0>2}-{date['d']:0>2}T{clock}"
