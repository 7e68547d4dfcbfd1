"""Columns of numbers in few bytes, and back to the same bits.

Each column becomes whole numbers: its decimal digits if it has few, as readings often do, and else
its bits. Their differences are small, so the high bytes are alike. Bytes of one rank are put
together, and deflated. This is part of the journal's format.
"""

import zlib

import numpy as np
from numpy.typing import NDArray

from softsense.estimation.core.arrays import Flags, Integers, Matrix
from softsense.estimation.core.jit import jit

_POWERS = np.array([10**k for k in range(10)], np.float64)
_BITS = 255  # in place of a number of decimals
_MISSING = -(2**53)  # stands for NaN among decimals
_PROBES = 16  # rows
_LOW_BITS = 2**63 - 1


def deflate_whole(columns: Integers) -> bytes:
    """`columns` is (columns, rows). Differences wrap round, so none overflows."""
    steps = np.diff(columns, prepend=0)
    folded = np.ascontiguousarray((steps << 1) ^ (steps >> 63), "<i8")  # the sign goes last
    planes = folded.view(np.uint8).reshape(*columns.shape, 8).swapaxes(1, 2)
    # With little memory its blocks are short, so those of noise are left as they are.
    packer = zlib.compressobj(1, memLevel=4)
    return packer.compress(planes.tobytes()) + packer.flush()


def inflate_whole(packed: bytes, rows: int) -> Integers:
    return _summed(np.frombuffer(zlib.decompress(packed), np.uint8).reshape(-1, 8, rows))


@jit()
def _summed(planes: NDArray[np.uint8]) -> Integers:
    """Compiled, since a lab result reads hours of samples back."""
    found = np.zeros((len(planes), planes.shape[2]), np.int64)
    for at in range(len(planes)):
        column, total = found[at], np.int64(0)
        for rank in range(8):
            plane = planes[at, rank]
            for row in range(len(column)):
                column[row] |= np.int64(plane[row]) << 8 * rank
        for row in range(len(column)):
            total += (column[row] >> 1 & _LOW_BITS) ^ -(column[row] & 1)
            column[row] = total
    return found


def deflate(table: Matrix) -> bytes:
    """Each column begins with its number of decimals."""
    columns = np.ascontiguousarray(table.T, np.float64)
    whole, decimals = columns.view(np.int64).copy(), np.full(len(columns), _BITS)
    probes = columns[:, :: max(len(table) // _PROBES, 1)]
    may_fit = _digits(probes, _POWERS[:, None, None])[1]
    for places, power in enumerate(_POWERS):
        if len(tried := np.flatnonzero(may_fit[places] & (decimals == _BITS))):
            digits, fits = _digits(columns[tried], power)
            whole[tried[fits]], decimals[tried[fits]] = digits[fits], places
    return deflate_whole(np.column_stack([decimals, whole]))


def inflate(packed: bytes, rows: int) -> Matrix:
    found = inflate_whole(packed, rows + 1)
    decimals, whole = found[:, 0], found[:, 1:]
    columns = whole.view(np.float64)
    if len(own := np.flatnonzero(decimals != _BITS)):
        columns[own] = _numbers(whole[own], _POWERS[decimals[own], None])
    return columns.T


def _digits(columns: Matrix, power: Matrix | float) -> tuple[Integers, Flags]:
    """And which columns they give back to the bit."""
    with np.errstate(all="ignore"):
        scaled = np.rint(columns * power)
        digits = np.where(np.abs(scaled) < -_MISSING, scaled, _MISSING).astype(np.int64)
    is_same = _numbers(digits, power).view(np.int64) == columns.view(np.int64)
    return digits, np.asarray(is_same.all(axis=-1))


def _numbers(digits: Integers, power: Matrix | float) -> Matrix:
    return np.where(digits == _MISSING, np.nan, digits / power)
