"""A table as columns of text, each cell with its line."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from pathlib import Path
from typing import NoReturn

import numpy as np

from softsense.common.errors import InputError, listed, quoted
from softsense.estimation.core.arrays import Flags, Integers
from softsense.tables.spelling import bare, plain


class Column:
    """Cells packed into a few long strings, which take a tenth of the memory."""

    def __init__(self) -> None:
        self.packed: list[str] = []

    def extend(self, cells: Iterable[str]) -> None:
        self.packed.append("\0".join(cells))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(text.split("\0") for text in self.packed)

    def cell(self, row: int) -> str:
        for text in self.packed:
            if row <= (last := text.count("\0")):
                return text.split("\0")[row]
            row -= last + 1
        raise IndexError(row)

    def first(self) -> str:
        """The first cell that is not empty."""
        return next(filter(None, (text.lstrip("\0") for text in self.packed)), "").split("\0", 1)[0]

    def take(self, rows: Flags) -> "Column":
        taken, start = Column(), 0
        for cells in (text.split("\0") for text in self.packed):
            if kept := list(compress(cells, rows[start : start + len(cells)].tolist())):
                taken.extend(kept)
            start += len(cells)
        return taken


class AbsentError(InputError):
    """A file is a table, but has nothing for the signals that are wanted."""


@dataclass(frozen=True)
class Sheet:
    path: Path
    header_line: int
    headers: list[str]
    lines: Integers  # of each row
    columns: list[Column]
    units: list[str]  # one for each column
    hollow_lines: list[int]  # rows of empty cells, between rows of data
    form: str  # how the file was read, in words
    notes: list[str]  # what was dropped or assumed
    is_workbook: bool = False  # its numbers come with a point, whatever its text cells have

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        raise InputError(
            f"{self.path}:{self.lines[row]}: column {quoted(self.headers[column])}: {problem}"
        )

    def note(self, remark: str) -> None:
        if (note := f"{self.path}: {remark}") not in self.notes:
            self.notes.append(note)

    def take(self, rows: Flags) -> "Sheet":
        if np.all(rows):
            return self
        return replace(self, lines=self.lines[rows], columns=[c.take(rows) for c in self.columns])

    def find(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column of each name that has one, given the headers that it may go by."""
        found = {}
        for name, same in match_names(self.headers, wanted).items():
            if len(same) > 1:
                raise InputError(
                    f"{self.path}:{self.header_line}: columns {same[0] + 1} and {same[1] + 1} are "
                    f"both {name}. Rename or remove one."
                )
            found[name] = same[0]
        return found

    def refuse_missing(
        self, name: str, advice: str, kind: type[InputError] = InputError
    ) -> NoReturn:
        raise kind(
            f"{self.path}:{self.header_line}: has no column for {name}; its columns are "
            f"{listed(map(quoted, self.headers))}. {advice}"
        )


def match_names(texts: Sequence[str], wanted: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """For each name, the texts that spell it. An exact one wins, so that `T` and `t` stay apart."""
    found: dict[str, list[int]] = {}
    for spell_text, spell_alias in ((str, str), (plain, plain), (bare, plain)):
        taken, places = {at for same in found.values() for at in same}, dict[str, list[int]]()
        for at, text in enumerate(texts):
            if at not in taken:
                places.setdefault(spell_text(text), []).append(at)
        for name, aliases in wanted.items():
            for alias in map(spell_alias, aliases):
                if alias in places:
                    found.setdefault(name, places[alias])
    return found
