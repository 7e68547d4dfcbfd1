"""Lines of text as rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

from softsense.common.errors import InputError, counted
from softsense.tables.spelling import is_date, is_number

Rows: TypeAlias = Iterator[tuple[int, list[str]]]  # each with the line on which it starts

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')
_AFTER_DATE = re.compile(r"\d\d?:\d\d\S*|[AP]M|UTC|[-+]\d\d:\d\d", re.I)
_BRACKETED = re.compile(r"[(\[].*[)\]]")


def split_line(line: str, separator: str) -> list[list[str]]:
    """The ways in which a line may be a header."""
    if separator == " ":
        return [[cell for cell, _, _ in spans] for spans in _header_spans(line)]
    return [next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])]


def split_rows(path: Path, lines: Iterable[str], separator: str, above: int) -> Rows:
    """`above` lines have been passed over."""
    reader = csv.reader(
        _without_comments(lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = above + 1
    try:
        for cells in reader:
            yield line, cells
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}:{line}: is not valid CSV: {error}. Check its quotes.") from None


def split_at_spaces(
    path: Path, header: str, headers: list[str], lines: Iterable[str], above: int
) -> Rows:
    """A date and its time, or words such as `No Data`, stay one cell if the row has too many."""
    columns = next(spans for spans in _header_spans(header) if len(spans) == len(headers))
    width, has_clock = len(headers), {"date", "time"} <= {h.casefold() for h in headers}
    for number, line in enumerate(_without_comments(lines), above + 1):
        cells = line.split()
        if len(cells) == width and '"' not in line and (has_clock or ":" not in line):
            yield number, cells
            continue
        spans = _joined(_spans(_WORD, line), width, has_clock)
        cells = [cell for cell, _, _ in spans]
        if 0 < len(cells) < width and any(map(is_number, cells)):
            placed = _placed(line, spans, columns, is_padded="  " in header)
            if placed is None:
                raise InputError(
                    f"{path}:{number}: has {counted(len(cells), 'cell')} for {width} columns, and "
                    "spaces do not show which are empty. Write NaN in those."
                )
            cells = placed
        yield number, cells


_Span: TypeAlias = tuple[str, int, int]


def _without_comments(lines: Iterable[str]) -> Iterator[str]:
    """`#N/A` and `#DIV/0!` are cells."""
    return ("\n" if line[:2] in ("# ", "##", "#\n", "//") else line for line in lines)


def _spans(pattern: re.Pattern[str], line: str) -> list[_Span]:
    return [(match[0].strip('"'), match.start(), match.end()) for match in pattern.finditer(line)]


def _header_spans(line: str) -> list[list[_Span]]:
    line = line[:100_000]
    line = " " + line[1:] if line.startswith(("# ", "% ")) else line
    words: list[_Span] = []
    for word, start, end in _spans(_WORD, line):
        if words and _BRACKETED.fullmatch(word):  # a unit
            words[-1] = f"{words[-1][0]} {word}", words[-1][1], end
        else:
            words.append((word, start, end))
    return [_spans(_PHRASE, line), words]


def _joined(spans: list[_Span], width: int, has_clock: bool) -> list[_Span]:
    cells: list[_Span] = []
    for word, start, end in spans:
        last = cells[-1][0] if cells else ""
        is_time = ":" in last and ":" not in word if has_clock else is_date(last)
        if is_time and _AFTER_DATE.fullmatch(word):
            cells[-1] = f"{last} {word}", cells[-1][1], end
        else:
            cells.append((word, start, end))
    is_padded = any(b[1] - a[2] > 1 for a, b in pairwise(cells))
    for at in reversed(range(1, len(cells)) if len(cells) != width else ()):
        (first, start, middle), (second, resumes, end) = cells[at - 1 : at + 1]
        belongs = resumes - middle == 1 and (is_padded or len(cells) > width)
        if belongs and not any(map(str.isdigit, first + second)):
            cells[at - 1 : at + 1] = [(f"{first} {second}", start, end)]
    return cells


def _placed(
    line: str, spans: list[_Span], columns: list[_Span], *, is_padded: bool
) -> list[str] | None:
    """A short row's cells: under their headers, or else with one space for each empty cell."""
    cells = [""] * len(columns)
    if is_padded:
        for cell, start, end in spans:
            under = [
                at for at, (_, left, right) in enumerate(columns) if start < right and left < end
            ]
            if len(under) != 1 or cells[under[0]]:
                return None
            cells[under[0]] = cell
        return cells
    at, before = -1, -1
    for cell, start, end in spans:
        at, before = at + start - before, end
        if at >= len(cells) or "\t" in line:
            return None
        cells[at] = cell
    return cells
