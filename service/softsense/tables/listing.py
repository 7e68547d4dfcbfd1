"""The names of all the numeric signals that an export holds."""

from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

from softsense.tables.export import find_tags
from softsense.tables.reading import read_sheet
from softsense.tables.sheet import Sheet
from softsense.tables.spelling import Spelling, bare, is_number
from softsense.tables.time_columns import find_time, holds_dates
from softsense.tables.vocabulary import ID, STATUS, VALUE, is_layout_header

_STATES = ("true", "false", "on", "off")


def signal_names(path: Path, known: Sequence[str], spelling: Spelling) -> list[str]:
    """Headers, or a long layout's tags. The `known` names help to find the header row."""
    sheet = read_sheet(path, known, spelling.sheet)
    values = [at for at, header in enumerate(sheet.headers) if VALUE.fullmatch(bare(header))]
    tags = find_tags(sheet, {name: [name] for name in known}, guess=True) if values else None
    if tags is not None:
        rows = zip(sheet.columns[tags], sheet.columns[values[0]], strict=True)
        found = dict[str, None]()
        for tag, cell in rows:
            if tag and tag not in found and _is_reading(cell):
                found[tag] = None
        return list(found)
    dated = [at for at in range(len(sheet.headers)) if holds_dates(sheet, at)]
    times = {*dated} if len(dated) > 1 else {*find_time(sheet, (), is_lab=False)}
    heads_pair = [at for at in dated if sheet.headers[at + 1 : at + 2] == [""]]
    headers = {bare(header) for header in sheet.headers}
    return [
        header
        for at, header in enumerate(sheet.headers)
        if header and not _describes_others(bare(header), headers)
        if at in heads_pair or (at not in times and _is_numeric(sheet, at))
    ]


def _is_reading(cell: str) -> bool:
    return is_number(cell) or cell.lower() in _STATES


def _is_numeric(sheet: Sheet, column: int) -> bool:
    """A column of batch names may hold a number here and there, and a tag's a few words."""
    cells = chain.from_iterable(text.split("\0", 3)[:3] for text in sheet.columns[column].packed)
    some = [*islice(filter(None, sheet.columns[column]), 20), *islice(filter(None, cells), 1000)]
    return 2 * sum(map(_is_reading, some)) > len(some)


def _describes_others(header: str, headers: set[str]) -> bool:
    """Such as a time, a row's id, or `TI101 quality` beside `TI101`."""
    if is_layout_header(header) or ID.fullmatch(header):
        return True
    ends = (header[at:].lstrip("._:-") for at in range(1, len(header)) if header[:at] in headers)
    return any(map(STATUS.fullmatch, ends))
