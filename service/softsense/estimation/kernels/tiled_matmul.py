"""Products of matrices that are padded with zeros to whole tiles of rows and whole SIMD lanes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.jit import inline_kernel, jit
from softsense.estimation.kernels.simd import (
    TILE,
    USUAL,
    WIDEST,
    Width,
    broadcast,
    fma,
    horizontal_sum,
    load,
    mirror_tile,
    mirror_within_tile,
    store,
    times,
)

# For each stretch of a product: how many terms are not all zeros, and then which.
Plan: TypeAlias = NDArray[np.uint32]
_CACHE_LINE = 8  # numbers


@jit()
def padded(matrix: Matrix, rows: int, columns: int, transposed: bool) -> Matrix:
    """It starts on a cache line, which doubles the speed of the widest loads."""
    rows += -rows % TILE
    flat = np.zeros(rows * columns + _CACHE_LINE)
    skip = -np.int64(flat.ctypes.data // 8) % _CACHE_LINE
    M: Matrix = flat[skip : skip + rows * columns].reshape(rows, columns)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            if transposed:
                M[j, i] = matrix[i, j]
            else:
                M[i, j] = matrix[i, j]
    return M


@jit()
def plan_for(M: Matrix, stretch: int) -> Plan:
    """The columns that each `stretch` of rows uses."""
    plan = np.zeros((-(-len(M) // stretch), M.shape[1] + 1), np.uint32)
    for at in range(len(plan)):
        for m in range(M.shape[1]):
            for i in range(at * stretch, min((at + 1) * stretch, len(M))):
                if M[i, m] != 0.0:
                    plan[at, 0] += 1
                    plan[at, plan[at, 0]] = m
                    break
    return plan


@inline_kernel
def columns_of(M: Matrix, width: Width) -> int:
    """A constant for a row of one width, so that the loops over lanes vanish."""
    return len(width) if len(width) % USUAL else M.shape[1]


@inline_kernel
def rows_of(square: Matrix, width: Width) -> int:
    return len(width) if len(width) % USUAL else len(square)


@inline_kernel
def _widest_up_to(M: Matrix, width: Width) -> int:
    """The column from which a product goes on at `width`."""
    return 0 if len(width) % USUAL else M.shape[1] - M.shape[1] % len(WIDEST)


@inline_kernel
def dot(A: Matrix, i: int, B: Matrix, k: int, width: Width) -> float:
    """Of row i of A and row k of B."""
    total = times(load(A, i, 0, width), load(B, k, 0, width))
    for j in range(len(width), columns_of(A, width), len(width)):
        total = fma(total, load(A, i, j, width), load(B, k, j, width))
    return float(horizontal_sum(total))


@inline_kernel
def add_row(A: Matrix, i: int, factor: float, B: Matrix, k: int, width: Width) -> None:
    """A[i] += factor B[k]."""
    for j in range(0, columns_of(A, width), len(width)):
        lanes = fma(load(A, i, j, width), broadcast(factor, width), load(B, k, j, width))
        store(A, i, j, lanes)


@inline_kernel
def set_row(A: Matrix, i: int, factor: float, B: Matrix, k: int, width: Width) -> None:
    """A[i] = factor B[k]."""
    for j in range(0, columns_of(A, width), len(width)):
        store(A, i, j, times(broadcast(factor, width), load(B, k, j, width)))


@inline_kernel
def _load_tile(A: Matrix, i: int, j: int, width: Width) -> Any:
    return (
        load(A, i, j, width),
        load(A, i + 1, j, width),
        load(A, i + 2, j, width),
        load(A, i + 3, j, width),
    )


@inline_kernel
def _store_tile(A: Matrix, i: int, j: int, sums: Any) -> None:
    store(A, i, j, sums[0])
    store(A, i + 1, j, sums[1])
    store(A, i + 2, j, sums[2])
    store(A, i + 3, j, sums[3])


@inline_kernel
def _add_term(sums: Any, a: float, b: float, c: float, d: float, row: Any, width: Width) -> Any:
    return (
        fma(sums[0], broadcast(a, width), row),
        fma(sums[1], broadcast(b, width), row),
        fma(sums[2], broadcast(c, width), row),
        fma(sums[3], broadcast(d, width), row),
    )


@inline_kernel
def _add_terms(
    sums: Any, A: Matrix, i: int, B: Matrix, j: int, plan: Plan, at: int, width: Width
) -> Any:
    a, b, c, d = A[np.uint64(i)], A[np.uint64(i + 1)], A[np.uint64(i + 2)], A[np.uint64(i + 3)]
    terms = plan[np.uint64(at)]
    for term in range(terms[0]):
        m = terms[np.uint64(term + 1)]
        sums = _add_term(sums, a[m], b[m], c[m], d[m], load(B, m, j, width), width)
    return sums


@inline_kernel
def multiply(A: Matrix, rows: int, A_plan: Plan, B: Matrix, out: Matrix, width: Width) -> None:
    """The first `rows` of A B, a strip of columns at a time, which stays in the cache."""
    for j in range(0, _widest_up_to(B, width), len(WIDEST)):
        _multiply_strip(A, rows, A_plan, B, j, out, WIDEST)
    if _widest_up_to(B, width) < columns_of(B, width):
        _multiply_strip(A, rows, A_plan, B, _widest_up_to(B, width), out, width)


@inline_kernel
def _multiply_strip(
    A: Matrix, rows: int, plan: Plan, B: Matrix, j: int, out: Matrix, width: Width
) -> None:
    zero = broadcast(0.0, width)
    for i in range(0, rows, TILE):
        sums = _add_terms((zero, zero, zero, zero), A, i, B, j, plan, i // TILE, width)
        _store_tile(out, i, j, sums)


@inline_kernel
def multiply_lower(
    A: Matrix, B: Matrix, B_plan: Plan, GQGt: Matrix, out: Matrix, width: Width
) -> None:
    """The lower half of A B + added. The plan is for B's widest strips."""
    for j in range(0, _widest_up_to(B, width), len(WIDEST)):
        _lower_strip(A, B, j, B_plan, GQGt, out, WIDEST)
    if _widest_up_to(B, width) < columns_of(B, width):
        _lower_strip(A, B, _widest_up_to(B, width), B_plan, GQGt, out, width)


@inline_kernel
def _lower_strip(
    A: Matrix, B: Matrix, j: int, plan: Plan, GQGt: Matrix, out: Matrix, width: Width
) -> None:
    for i in range(j, rows_of(out, width), TILE):
        sums = _load_tile(GQGt, i, j, width)
        _store_tile(out, i, j, _add_terms(sums, A, i, B, j, plan, j // len(WIDEST), width))


@inline_kernel
def add_outer_products(out: Matrix, A: Matrix, B: Matrix, count: int, width: Width) -> None:
    """out += A' B, over their first `count` rows."""
    for i in range(0, rows_of(out, width), TILE):
        for j in range(0, columns_of(out, width), len(width)):
            sums = _load_tile(out, i, j, width)
            for m in range(count):
                a, row = A[m], load(B, m, j, width)
                sums = _add_term(sums, a[i], a[i + 1], a[i + 2], a[i + 3], row, width)
            _store_tile(out, i, j, sums)


@inline_kernel
def mirror(M: Matrix, width: Width) -> None:
    """Its lower half onto its upper."""
    for i in range(0, rows_of(M, width), TILE):
        for j in range(0, i, TILE):
            mirror_tile(M, i, j)
        mirror_within_tile(M, i, i)
