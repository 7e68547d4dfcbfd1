"""Cells as numbers, with a decimal point or a decimal comma."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np

from softsense.config.errors import counted, listed, quoted
from softsense.estimation.arrays import Vector
from softsense.tables.sheet import Sheet

Decimal: TypeAlias = Literal["point", "comma"]

_GROUPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_UNUSUAL = re.compile(r"[^-+.eE0-9\n]")


def _spelling(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}{_GROUPS}]\d{{3}})+|\d+)"
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?{number}", re.A)


_SPELLINGS: dict[Decimal, re.Pattern[str]] = {
    "point": _spelling(".", ","),
    "comma": _spelling(",", "."),
}
_TO_PYTHON = {
    "point": str.maketrans("\N{MINUS SIGN}", "-", "," + _GROUPS),
    "comma": str.maketrans("\N{MINUS SIGN},", "-.", "." + _GROUPS),
}


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def find_decimal(sheet: Sheet, columns: Iterable[int]) -> Decimal:
    """The mark that the first telling cell uses. 1,234 tells nothing: it may be 1234 or 1.234."""
    columns = list(columns)
    if not any("," in "".join(sheet.columns[column]) for column in columns):
        return "point"
    doubtful = None
    for column in columns:
        for row, cell in enumerate(sheet.columns[column]):
            fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
            if fits and "," in cell:
                doubtful = doubtful or (row, column, cell)
    if doubtful is None:
        return "point"
    row, column, cell = doubtful
    sheet.fail(
        row,
        column,
        f"the comma in {quoted(cell)} may mark decimals or thousands. "
        "Say which with --decimal comma or --decimal point.",
    )


def read_numbers(sheet: Sheet, column: int, decimal: Decimal) -> Vector:
    """An empty cell, or a word such as Bad, is missing (NaN). A misspelt number is an error."""
    cells = sheet.columns[column]
    if decimal == "point" and not _UNUSUAL.search("\n".join(cells)):
        try:
            return _finite(np.array([float(cell or "nan") for cell in cells]))
        except ValueError:
            pass  # the careful way below names the cell
    numbers, words = np.full(len(cells), np.nan), Counter[str]()
    for row, cell in enumerate(cells):
        if _SPELLINGS[decimal].fullmatch(cell):
            numbers[row] = float(cell.translate(_TO_PYTHON[decimal]))
        elif cell.lower() in ("true", "false"):
            numbers[row] = cell.lower() == "true"
        elif any(map(str.isdigit, cell)) and not cell.startswith("#"):  # #DIV/0! is a word
            sheet.fail(
                row,
                column,
                f"{quoted(cell)} is not a plain number with a decimal {decimal}, as this file "
                "has them. Correct it, or leave the cell empty.",
            )
        elif cell:
            words[cell] += 1
    if words:
        sheet.note(
            f"column {quoted(sheet.headers[column])}: {counted(words.total(), 'cell')} with no "
            f"number ({listed(map(quoted, words), most=5)}) taken as missing."
        )
    return _finite(numbers)


def _finite(numbers: Vector) -> Vector:
    return np.where(np.isfinite(numbers), numbers, np.nan)
