"""Estimates as CSV."""

from collections.abc import Iterable, Sequence

import numpy as np
import orjson

from softsense.estimation.arrays import Matrix


def estimates_header(names: Sequence[str]) -> str:
    """`time`, then `NAME` and `NAME_std` for each signal, then `quality`."""
    headers = ["time"]
    for name in names:
        while {name, f"{name}_std"} & {*headers, "quality"}:  # a signal may be called quality
            name += "_"
        headers += [name, f"{name}_std"]
    return ",".join([*headers, "quality"]) + "\n"


def estimates_rows(
    times: Iterable[str], values: Matrix, stds: Matrix, quality: Iterable[str]
) -> str:
    numbers = np.stack([values, stds], axis=2).reshape(len(values), 2 * values.shape[1])
    rows = zip(times, number_rows(numbers), quality, strict=True)
    return "".join(f"{time},{row},{word}\n" for time, row, word in rows)


def number_rows(numbers: Matrix) -> list[str]:
    """With every digit, and NaN as an empty cell. orjson is ten times as fast as `repr`."""
    text = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[2:-2].replace(b"null", b"").decode().split("],[") if len(numbers) else []
