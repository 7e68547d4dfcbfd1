"""Cells as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import orjson

from softsense.common.errors import counted, listed, quoted
from softsense.estimation.core.arrays import Flags, Vector
from softsense.tables.sheet import Sheet
from softsense.tables.spelling import GROUPS, NUMBERS, Decimal

_TO_PYTHON = {
    "point": str.maketrans("\N{MINUS SIGN}", "-", "," + GROUPS),
    "comma": str.maketrans("\N{MINUS SIGN},", "-.", "." + GROUPS),
}
_DRESSED = re.compile(r"(?P<limit>[<>≤≥]=?)?\s*(?P<number>[^(#*]*)(?:[(#*].*)?", re.S)
_PLAIN = re.compile(r"-?\d+(\.\d*)?")
_UNCLEAR = "may mark decimals or thousands. Say which with --decimal comma or --decimal point."
_PLAIN_POINT = re.compile(r"\.\d+(\0|$)")
_STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_STATUS = re.compile(r"#|[-\[(]*\d*[\])]* ?(bad|no |err|i/o)|-?1[.,]#|0x[48]", re.I)


@dataclass(frozen=True)
class Numbers:
    values: Vector  # NaN for an empty cell or a word
    given: Flags  # the cell is not empty
    below: Flags  # it gives a detection limit, of which `values` has half


def find_decimal(sheet: Sheet, columns: Iterable[int]) -> Decimal:
    """The mark that the first telling cell uses. 1,234 tells nothing: it may be 1234 or 1.234."""
    columns = list(columns)
    if not any("," in text for column in columns for text in sheet.columns[column].packed):
        for column in columns if "semicolons" in sheet.form else ():
            _refuse_grouping_points(sheet, column)
        return "point"
    doubtful = None
    for column in columns:
        for row, cell in enumerate(sheet.columns[column]):
            if "," not in cell and "." not in cell:
                continue
            number = _undressed(cell)[1]
            fits = [mark for mark, spelling in NUMBERS.items() if spelling.fullmatch(number)]
            if len(fits) == 1:
                return fits[0]
            if fits and "," in number:
                doubtful = doubtful or (row, column, cell)
    if doubtful is None:
        return "point"
    row, column, cell = doubtful
    sheet.fail(
        row,
        column,
        f"the comma in {quoted(cell)} {_UNCLEAR}",
    )


def _refuse_grouping_points(sheet: Sheet, column: int) -> None:
    """Such as 998, 999, 1.004: whole hundreds, and points only before three digits."""
    cells = set(islice(sheet.columns[column], 100_000))
    pointed = {cell for cell in cells if "." in cell}
    has_hundreds = any(len(cell) == 3 and cell.isdigit() for cell in cells)
    if pointed and has_hundreds and all(re.fullmatch(r"[1-9]\d?\.\d{3}", c) for c in pointed):
        row, cell = next((r, c) for r, c in enumerate(sheet.columns[column]) if c in pointed)
        sheet.fail(row, column, f"the point in {quoted(cell)} {_UNCLEAR}")


def read_numbers(sheet: Sheet, column: int, decimal: Decimal) -> Numbers:
    """An empty cell, or a word such as Bad, is missing. A misspelt number is an error."""
    if sheet.is_workbook:
        decimal = "point" if _has_points(sheet, column) else decimal
    count, words = len(sheet.lines), Counter[str]()
    found = Numbers(np.empty(count), np.ones(count, np.bool_), np.zeros(count, np.bool_))
    blanks, start = {"": "nan"}, 0  # the cells that are known to hold no number
    for text in sheet.columns[column].packed:
        cells = text.split("\0")
        values = found.values[start : start + len(cells)]
        values[:] = _read_plain(text, cells, blanks, decimal)
        for at in np.flatnonzero(np.isnan(values)).tolist():
            if (cell := cells[at]) not in blanks:
                values[at], found.below[start + at] = _read_cell(
                    sheet, start + at, column, cell, decimal
                )
            if not cell:
                found.given[start + at] = False
            elif math.isnan(values[at]):
                words[cell] += 1
                blanks[cell] = "nan"
        start += len(cells)
    found.values[np.isinf(found.values)] = np.nan
    where = f"column {quoted(sheet.headers[column])}"
    if words:
        sheet.note(
            f"{where}: {counted(words.total(), 'cell')} with no "
            f"number ({listed(map(quoted, words), most=5)}) taken as missing."
        )
    if below := int(found.below.sum()):
        sheet.note(f"{where}: {counted(below, 'value')} under a limit (<) taken as half of it.")
    return found


def _read_plain(text: str, cells: list[str], blanks: dict[str, str], decimal: Decimal) -> Vector:
    """With Python's own quick reading, where that agrees with ours. The rest is left NaN."""
    if not text.isascii() or "_" in text or (decimal == "comma" and "." in text):
        return np.full(len(cells), np.nan)
    if decimal == "comma" or "," not in text:
        with suppress(ValueError, TypeError):  # JSON's numbers are the usual ones, and read fastest
            listing = text.replace(",", ".").replace("\0", ",")
            return np.fromiter(orjson.loads(f"[{listing}]"), np.float64, len(cells))
    spelt = text.replace(",", ".").split("\0") if decimal == "comma" else cells
    for attempt in (spelt, map(blanks.get, cells, spelt)):
        with suppress(ValueError):
            return np.fromiter(map(float, attempt), np.float64, len(cells))
    return np.array([float(cell) if _PLAIN.fullmatch(cell) else math.nan for cell in spelt])


def _has_points(sheet: Sheet, column: int) -> bool:
    return any(map(_PLAIN_POINT.search, sheet.columns[column].packed))


def _undressed(cell: str) -> tuple[str, str]:
    """A limit's sign, and the number with no comment after it."""
    match = _DRESSED.fullmatch(cell)
    assert match is not None
    return match["limit"] or "", match["number"].strip()


def _read_cell(
    sheet: Sheet, row: int, column: int, cell: str, decimal: Decimal
) -> tuple[float, bool]:
    limit, number = _undressed(cell)
    if sheet.is_workbook and not NUMBERS[decimal].fullmatch(number):
        decimal = "comma" if decimal == "point" and "," in number else "point"
    if NUMBERS[decimal].fullmatch(number):
        value = float(number.translate(_TO_PYTHON[decimal]))
        if not limit:
            return value, False
        return (value / 2, True) if limit[0] in "<≤" and value > 0 else (math.nan, False)
    if any(map(str.isdigit, cell)) and not (_STATUS.match(cell) or cell[:3].isalpha()):
        sheet.fail(
            row,
            column,
            f"{quoted(cell)} is not a plain number with a decimal {decimal}, as this file "
            "has them. Correct it, or leave the cell empty.",
        )
    return _STATES.get(cell.lower(), math.nan), False
