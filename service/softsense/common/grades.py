"""A product's grade as a number, so that it is polled, stored and replayed like any reading."""

import hashlib
import math
import re
import unicodedata

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)", re.A)
_NO_GRADE = re.compile(  # what historians write where they have no value
    r"|-+|\?+|#.*|nan?|n/a|null|none|bad( .*)?|no (data|sample|result|good data)|error|i/o timeout"
    r"|(comm|calc) fail(ed)?|scan off|shutdown|pt created|configure|not connect(ed)?|intf shut"
)
_FIRST_CODE = 10**12  # above any grade's own number


def grade_code(text: str) -> float:
    """A number stands for itself. Other text gets a code, whatever its letter case; or NaN."""
    word = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    if _NO_GRADE.fullmatch(word):
        return math.nan
    if _NUMBER.fullmatch(word) and math.isfinite(float(word)):
        return float(word)
    digest = hashlib.sha256(word.encode(errors="replace")).digest()
    return float(_FIRST_CODE + int.from_bytes(digest[:5]))
