"""Matrices in a sensor file, with shape errors in the user's own signal names."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softsense.common.errors import counted, listed
from softsense.config.document import Entry
from softsense.config.signals import LIMIT_SIGNALS, Declared
from softsense.estimation.core.arrays import Matrix, Vector

_ROWS = "a list of rows, such as [[1, 0], [0, 1]]"


@dataclass(frozen=True)
class Axis:
    """What a matrix's rows or columns stand for."""

    noun: str
    names: Sequence[str]

    @classmethod
    def of(cls, noun: str, signals: Sequence[Declared]) -> "Axis":
        return cls(noun, [declared.signal.name for declared in signals])

    def __len__(self) -> int:
        return len(self.names)

    def check(self, entry: Entry, found: int, part: str, shapes: str = "") -> None:
        if found == len(self):
            return
        there = f"there {'is' if len(self) == 1 else 'are'} {counted(len(self), self.noun)}"
        names = f" ({listed(self.names)})" if self.names else ""
        lab = ", lab measurements included" if self.noun == "measurement" else ""
        fix = f"Give one {part} for each{lab}." if self.names else "Add them, or leave this out."
        entry.fail(f"has {counted(found, part)}, but {there}{names}{shapes}. {fix}")


def read_rows(entry: Entry, wanted: str = _ROWS) -> list[tuple[Entry, list[float]]]:
    """Each row with its numbers, whatever the shape."""
    rows = entry.items(LIMIT_SIGNALS, wanted)
    if any(row.is_scalar for row in rows):
        entry.fail(f"is a plain list, but must be {wanted}. Put each row in brackets of its own.")
    return [(row, [cell.number() for cell in row.items(LIMIT_SIGNALS)]) for row in rows]


def read_matrix(entry: Entry, rows: Axis, columns: Axis) -> Matrix:
    shape = f"{len(rows)} x {len(columns)}"
    found = read_rows(entry, f"a {shape} matrix: {_ROWS}")
    widths = {len(numbers) for _, numbers in found}
    shapes = f": it is {len(found)} x {widths.pop()}, not {shape}" if len(widths) == 1 else ""
    rows.check(entry, len(found), "row", shapes)
    for row, numbers in found:
        columns.check(entry if shapes else row, len(numbers), "column", shapes)
    return np.array([numbers for _, numbers in found]).reshape(len(rows), len(columns))


def read_vector(entry: Entry, axis: Axis) -> Vector:
    numbers = [cell.number() for cell in entry.items(LIMIT_SIGNALS, "a list of numbers")]
    axis.check(entry, len(numbers), "number")
    return np.array(numbers)
