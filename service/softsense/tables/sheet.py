"""A delimited text file as columns of text, each cell with its line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NoReturn

from softsense.config.errors import InputError, counted, listed, quoted
from softsense.config.text import read_text

_LIMIT_MB = 500
_LIMIT_TITLE_LINES = 100
_SEPARATORS = ",;\t|"
_NUMBER_OR_TIME = re.compile(r"^[-+.,\N{MINUS SIGN}]*\d[^/]*$|\d:\d\d|\d{4}|\d/\d")


@dataclass(frozen=True)
class Sheet:
    path: Path
    header_line: int
    headers: list[str]
    lines: list[int]  # of each row
    columns: list[Sequence[str]]
    units: list[str]  # empty if there is no row of units
    hollow_lines: list[int]  # rows of empty cells, between rows of data
    notes: list[str]  # what was dropped or assumed

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        raise InputError(
            f"{self.path}:{self.lines[row]}: column {quoted(self.headers[column])}: {problem}"
        )

    def note(self, remark: str) -> None:
        self.notes.append(f"{self.path}: {remark}")

    def find(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column of each name that has one, given the headers that it may go by.

        An exact header wins, so that `T` and `t` stay apart.
        """
        found: dict[str, int] = {}
        for spell in (str, plain):
            taken, spelled = set(found.values()), [spell(header) for header in self.headers]
            for name, aliases in wanted.items():
                for alias in aliases:
                    same = [
                        at for at, h in enumerate(spelled) if h == spell(alias) and at not in taken
                    ]
                    if len(same) > 1 and name not in found:
                        raise InputError(
                            f"{self.path}:{self.header_line}: columns {same[0] + 1} and "
                            f"{same[1] + 1} are both {quoted(alias)}. Rename or remove one."
                        )
                    if same:
                        found.setdefault(name, same[0])
        return found

    def refuse_missing(self, name: str, advice: str) -> NoReturn:
        raise InputError(
            f"{self.path}:{self.header_line}: has no column for {name}; its columns are "
            f"{listed(map(quoted, self.headers))}. {advice}"
        )


def plain(header: str) -> str:
    """A header without its case, and with any spacing as one underscore."""
    return re.sub(r"[\s_]+", "_", header.strip().casefold())


def read_sheet(path: Path, expected: Iterable[str]) -> Sheet:
    """The header is the first line with the most of the `expected` headers."""
    text = io.StringIO(read_text(path, limit_mb=_LIMIT_MB, code_page="cp1252"))
    top = list(islice(text, _LIMIT_TITLE_LINES))
    above, separator = _find_header(path, top, list(expected))
    text.seek(sum(map(len, top[:above])))
    (_, headers), *rest = _read_rows(path, text, separator, above)
    width, notes, units = len(headers), [], list[str]()
    hollow = [line for line, row in rest if not any(row) and len(row) + (width == 1) >= width]
    rest = [(line, r) for line, r in rest if any(r) and r != headers and not r[0].startswith("# ")]
    if rest and not any(_NUMBER_OR_TIME.search(cell) for cell in rest[0][1]):
        line, units = rest.pop(0)
        notes.append(f"{path}:{line}: has no numbers, and was taken for a row of units.")
    if not rest:
        raise InputError(f"{path}:{above + 1}: has no rows under its header. Add the data.")
    for line, row in rest:
        if any(row[width:]):
            raise InputError(
                f"{path}:{line}: has {counted(len(row), 'cell')}, but the header has {width}. "
                f"Put a cell that holds {separator!r} in quotes."
            )
        row[width:] = [""] * (width - len(row))
    columns: list[Sequence[str]] = list(zip(*(row for _, row in rest), strict=True))
    lines = [line for line, _ in rest]
    hollow = [line for line in hollow if lines[0] < line < lines[-1]]
    return Sheet(path, above + 1, headers, lines, columns, units, hollow, notes)


def _read_rows(
    path: Path, text: Iterable[str], separator: str, above: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line on which it starts."""
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    line = above + 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}:{line}: is not valid CSV: {error}. Check its quotes.") from None


def _find_header(path: Path, top: list[str], expected: list[str]) -> tuple[int, str]:
    """How many lines stand above the header, and the separator."""
    known = set(map(plain, expected))
    best, found = (0, 0), (0, "")
    for above, line in enumerate(top):
        for separator in _SEPARATORS:
            cells = next(
                csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), []
            )
            fit = len(known & set(map(plain, cells))), len(cells)
            if fit[0] > best[0] or (fit > best and fit[0] and above == found[0]):
                best, found = fit, (above, separator)
    if not best[0]:
        raise InputError(
            f"{path}:1: has no header that names any of {listed(dict.fromkeys(expected))}. Put the "
            "names in a row above the data, with commas, semicolons or tabs between them."
        )
    return found
