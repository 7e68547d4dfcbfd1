"""Products of panels: matrices padded with zeros to whole tiles of rows and whole lanes."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.simd import (
    TILE,
    USUAL,
    WIDEST,
    Width,
    filled,
    load,
    mirror_tile,
    mirror_within_tile,
    plus_times,
    store,
    summed,
    times,
)

# For each stretch of a product: how many terms are not all zeros, and then which.
Plan: TypeAlias = NDArray[np.uint32]
_CACHE_LINE = 8  # numbers
_BARE: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_Function = TypeVar("_Function", bound=Callable[..., Any])


def melted(function: _Function) -> _Function:
    """Compile it into its callers, with no allocation and no counting of references."""
    return cast(_Function, njit(function, forceinline=True, error_model="numpy", **_BARE))


def apart(function: _Function) -> _Function:
    """Likewise, but as a call: for what a loop seldom does."""
    return cast(_Function, njit(function, error_model="numpy", **_BARE))


@jit()
def panel_of(matrix: Matrix, rows: int, columns: int, transposed: bool) -> Matrix:
    """It starts on a cache line, which doubles the speed of the widest loads."""
    rows += -rows % TILE
    flat = np.zeros(rows * columns + _CACHE_LINE)
    skip = -np.int64(flat.ctypes.data // 8) % _CACHE_LINE
    panel: Matrix = flat[skip : skip + rows * columns].reshape(rows, columns)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            if transposed:
                panel[j, i] = matrix[i, j]
            else:
                panel[i, j] = matrix[i, j]
    return panel


@jit()
def plan_for(panel: Matrix, stretch: int) -> Plan:
    """The columns that each `stretch` of rows uses."""
    plan = np.zeros((-(-len(panel) // stretch), panel.shape[1] + 1), np.uint32)
    for at in range(len(plan)):
        for m in range(panel.shape[1]):
            for i in range(at * stretch, min((at + 1) * stretch, len(panel))):
                if panel[i, m] != 0.0:
                    plan[at, 0] += 1
                    plan[at, plan[at, 0]] = m
                    break
    return plan


@melted
def columns_of(panel: Matrix, width: Width) -> int:
    """A constant for a row of one width, so that the loops over lanes vanish."""
    return len(width) if len(width) % USUAL else panel.shape[1]


@melted
def rows_of(square: Matrix, width: Width) -> int:
    return len(width) if len(width) % USUAL else len(square)


@melted
def _widest_up_to(panel: Matrix, width: Width) -> int:
    """The column from which a product goes on at `width`."""
    return 0 if len(width) % USUAL else panel.shape[1] - panel.shape[1] % len(WIDEST)


@melted
def dot(A: Matrix, i: int, B: Matrix, k: int, width: Width) -> float:
    """Of row i of A and row k of B."""
    total = times(load(A, i, 0, width), load(B, k, 0, width))
    for j in range(len(width), columns_of(A, width), len(width)):
        total = plus_times(total, load(A, i, j, width), load(B, k, j, width))
    return float(summed(total))


@melted
def add_row(A: Matrix, i: int, factor: float, B: Matrix, k: int, width: Width) -> None:
    """A[i] += factor B[k]."""
    for j in range(0, columns_of(A, width), len(width)):
        lanes = plus_times(load(A, i, j, width), filled(factor, width), load(B, k, j, width))
        store(A, i, j, lanes)


@melted
def set_row(A: Matrix, i: int, factor: float, B: Matrix, k: int, width: Width) -> None:
    """A[i] = factor B[k]."""
    for j in range(0, columns_of(A, width), len(width)):
        store(A, i, j, times(filled(factor, width), load(B, k, j, width)))


@melted
def _load_tile(A: Matrix, i: int, j: int, width: Width) -> Any:
    return (
        load(A, i, j, width),
        load(A, i + 1, j, width),
        load(A, i + 2, j, width),
        load(A, i + 3, j, width),
    )


@melted
def _store_tile(A: Matrix, i: int, j: int, sums: Any) -> None:
    store(A, i, j, sums[0])
    store(A, i + 1, j, sums[1])
    store(A, i + 2, j, sums[2])
    store(A, i + 3, j, sums[3])


@melted
def _add_term(sums: Any, a: float, b: float, c: float, d: float, row: Any, width: Width) -> Any:
    return (
        plus_times(sums[0], filled(a, width), row),
        plus_times(sums[1], filled(b, width), row),
        plus_times(sums[2], filled(c, width), row),
        plus_times(sums[3], filled(d, width), row),
    )


@melted
def _add_terms(
    sums: Any, A: Matrix, i: int, B: Matrix, j: int, plan: Plan, at: int, width: Width
) -> Any:
    a, b, c, d = A[np.uint64(i)], A[np.uint64(i + 1)], A[np.uint64(i + 2)], A[np.uint64(i + 3)]
    terms = plan[np.uint64(at)]
    for term in range(terms[0]):
        m = terms[np.uint64(term + 1)]
        sums = _add_term(sums, a[m], b[m], c[m], d[m], load(B, m, j, width), width)
    return sums


@melted
def multiply(A: Matrix, rows: int, A_plan: Plan, B: Matrix, out: Matrix, width: Width) -> None:
    """The first `rows` of A B, a strip of columns at a time, which stays in the cache."""
    for j in range(0, _widest_up_to(B, width), len(WIDEST)):
        _multiply_strip(A, rows, A_plan, B, j, out, WIDEST)
    if _widest_up_to(B, width) < columns_of(B, width):
        _multiply_strip(A, rows, A_plan, B, _widest_up_to(B, width), out, width)


@melted
def _multiply_strip(
    A: Matrix, rows: int, plan: Plan, B: Matrix, j: int, out: Matrix, width: Width
) -> None:
    zero = filled(0.0, width)
    for i in range(0, rows, TILE):
        sums = _add_terms((zero, zero, zero, zero), A, i, B, j, plan, i // TILE, width)
        _store_tile(out, i, j, sums)


@melted
def multiply_lower(
    A: Matrix, B: Matrix, B_plan: Plan, added: Matrix, out: Matrix, width: Width
) -> None:
    """The lower half of A B + added. The plan is for B's widest strips."""
    for j in range(0, _widest_up_to(B, width), len(WIDEST)):
        _lower_strip(A, B, j, B_plan, added, out, WIDEST)
    if _widest_up_to(B, width) < columns_of(B, width):
        _lower_strip(A, B, _widest_up_to(B, width), B_plan, added, out, width)


@melted
def _lower_strip(
    A: Matrix, B: Matrix, j: int, plan: Plan, added: Matrix, out: Matrix, width: Width
) -> None:
    for i in range(j, rows_of(out, width), TILE):
        sums = _load_tile(added, i, j, width)
        _store_tile(out, i, j, _add_terms(sums, A, i, B, j, plan, j // len(WIDEST), width))


@melted
def add_outer_products(out: Matrix, A: Matrix, B: Matrix, count: int, width: Width) -> None:
    """out += A' B, over their first `count` rows."""
    for i in range(0, rows_of(out, width), TILE):
        for j in range(0, columns_of(out, width), len(width)):
            sums = _load_tile(out, i, j, width)
            for m in range(count):
                a, row = A[m], load(B, m, j, width)
                sums = _add_term(sums, a[i], a[i + 1], a[i + 2], a[i + 3], row, width)
            _store_tile(out, i, j, sums)


@melted
def mirror(panel: Matrix, width: Width) -> None:
    """Its lower half onto its upper."""
    for i in range(0, rows_of(panel, width), TILE):
        for j in range(0, i, TILE):
            mirror_tile(panel, i, j)
        mirror_within_tile(panel, i, i)
