"""A quality column, in any of the codes that historians use."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import islice

import numpy as np

from softsense.common.errors import listed, quoted
from softsense.estimation.core.arrays import Flags
from softsense.tables.sheet import Sheet
from softsense.tables.spelling import bare

_GOOD = re.compile(r"good|ok\b|true|yes|valid\b|normal|gut|g$", re.I)
_BAD = re.compile(
    r"bad|uncertain|question|invalid|not |err|fail|time ?out|no |no$|false|reject|cancel|void"
    r"|withdraw|stale|suspect|doubt|shutdown|offline|lost|[bu]$",
    re.I,
)
_BAD_RESULT = re.compile(  # one that fails a specification is still a result
    r"bad|question|invalid|reject|cancel|void|withdraw|suspect|lost|delet|supersed"
    r"|^err|^not? (data|res|appr|valid)|^false",
    re.I,
)
_CODE = re.compile(r"(-?\d{1,10})(?:[.,]0*)?|(0x[0-9a-f]{1,8})", re.I)


def holds_statuses(sheet: Sheet, column: int) -> bool:
    """A column that is headed quality or status may also be a signal."""
    cells = set(islice(sheet.columns[column], 100_000))
    words = any(_GOOD.match(cell) or _BAD_RESULT.search(cell) for cell in cells)
    return words or ("192" in cells and len(cells) < 10)


def read_statuses(sheet: Sheet, column: int, *, is_lab: bool) -> Flags:
    """Whether each row is good. A lab's many words for a finished result all count as good."""
    counts = Counter(sheet.columns[column])
    matches = {cell: match for cell in counts if (match := _CODE.fullmatch(cell))}
    codes = {cell: int(m[1]) if m[1] else int(m[2], 16) for cell, m in matches.items()}
    header = bare(sheet.headers[column])
    usual = codes[max(codes, key=counts.__getitem__)] if codes else 0
    is_good_code = _scheme(header, set(codes.values()), usual)
    is_strict = not is_lab and any(map(_GOOD.match, counts))

    bad_words = _BAD_RESULT if is_lab else _BAD

    def is_good(cell: str) -> bool:
        if cell in codes:
            return is_good_code(codes[cell])
        if header == "questionable":
            return cell.lower() not in ("true", "yes")
        return not cell or bool(_GOOD.match(cell)) or not (is_strict or bad_words.search(cell))

    good = {cell for cell in counts if is_good(cell)}
    if bad := [cell for cell in counts if cell not in good]:
        sheet.note(
            f"column {quoted(sheet.headers[column])}: {sum(counts[cell] for cell in bad):,} of "
            f"{len(sheet.lines):,} rows ({listed(map(quoted, bad), most=5)}) taken as missing."
        )
    return np.fromiter(map(good.__contains__, sheet.columns[column]), np.bool_, len(sheet.lines))


def _scheme(header: str, codes: set[int], usual: int) -> Callable[[int], bool]:
    if header.startswith("valid"):
        return lambda code: code == 1
    if header == "questionable":
        return lambda code: code == 0
    if any(abs(code) >= 1 << 30 for code in codes):  # OPC UA: the top two bits are the severity
        return lambda code: 0 <= code < 1 << 30
    if any(192 <= code <= 219 for code in codes):  # OPC DA: bits 6 and 7 are set when good
        return lambda code: code & 192 == 192
    if max(codes, default=0) == 100:  # per cent good
        return lambda code: code == 100
    return lambda code: code == usual
