"""Estimates as CSV."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from softsense.estimation.arrays import Matrix


def write_estimates(
    file: TextIO,
    names: Sequence[str],
    times: Iterable[str],
    values: Matrix,
    stds: Matrix,
    quality: Iterable[str],
) -> None:
    """`time`, then `NAME` and `NAME_std` for each signal, then `quality`. NaN is an empty cell."""
    headers = ["time"]
    for name in names:
        while {name, f"{name}_std"} & {*headers, "quality"}:  # a signal may be called quality
            name += "_"
        headers += [name, f"{name}_std"]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*headers, "quality"])
    numbers = np.stack([values, stds], axis=2).reshape(len(values), 2 * len(names))
    for time, row, word in zip(times, numbers, quality, strict=True):
        writer.writerow([time, *("" if math.isnan(x) else x for x in row.tolist()), word])
