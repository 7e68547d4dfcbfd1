"""Columns that say something about another's values: its quality, its limit, unit or place."""

from collections.abc import Collection

import numpy as np

from softsense.common.errors import listed, quoted
from softsense.estimation.core.arrays import Flags
from softsense.tables.numbers import Numbers
from softsense.tables.sheet import Sheet
from softsense.tables.spelling import bare, plain
from softsense.tables.statuses import holds_statuses
from softsense.tables.vocabulary import KIND, STATUS


def status_of(sheet: Sheet, column: int, header: str, taken: Collection[int]) -> int | None:
    """`TI101 quality`; or a plain `quality` in the next column; or one for the whole row."""
    own, plain_ones = bare(header), list[int]()
    for at, other in enumerate(map(bare, sheet.headers)):
        if at in taken:
            continue
        if own and other.startswith(own) and STATUS.fullmatch(other[len(own) :].lstrip("._:-")):
            return at
        if any(STATUS.fullmatch(name) for name in (other, bare(sheet.units[at]))):
            plain_ones.append(at)
    if len(plain_ones) > 1:
        return column + 1 if column + 1 in plain_ones else None
    if plain_ones and not holds_statuses(sheet, plain_ones[0]):
        name = quoted(sheet.headers[plain_ones[0]])
        sheet.note(f"column {name} holds no known quality codes, and was passed over.")
        return None
    return plain_ones[0] if plain_ones else None


def apply_limits(sheet: Sheet, column: int, numbers: Numbers) -> None:
    """A lab's `<` or `>` may stand in a column of its own, next to the value."""
    for at in {column - 1, column + 1} & {*range(len(sheet.columns))}:
        if sheet.columns[at].first() in ("<", ">", "=", "<=", ">="):
            signs = np.array([cell[:1] for cell in sheet.columns[at]])
            below = (signs == "<") & ~numbers.below & (numbers.values > 0)
            numbers.values[below] /= 2
            numbers.below[below] = True
            numbers.values[signs == ">"] = np.nan
            sheet.note(f"column {quoted(sheet.headers[at])}: < is half the value, and > no result.")


def refuse_mixture(sheet: Sheet, rows: Flags, name: str, taken: Collection[int]) -> None:
    """One signal's rows must not be in several units, or from several places."""
    for at, header in enumerate(sheet.headers):
        if at not in taken and KIND.fullmatch(bare(header)):
            cells = list(sheet.columns[at].take(rows))
            kinds = {plain(cell): cell for cell in cells if cell}
            if len(kinds) > 1:
                row = np.flatnonzero(rows)[cells.index(list(kinds.values())[1])]
                sheet.fail(
                    int(row),
                    at,
                    f"{name} has rows with {listed(map(quoted, kinds.values()), most=5)}. "
                    "Keep one kind, or give each a name of its own.",
                )
