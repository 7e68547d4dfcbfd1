"""Vector instructions for compiled loops: a few neighbours in a matrix's row, as one value.

The compiler finds them by itself only in long loops, and a small filter has none. A `Width` is a
tuple whose length is the number of lanes, so that each width gets its own machine code. LLVM
splits a value that is too wide for the processor. No index is checked.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

Width: TypeAlias = tuple[int, ...]
Lanes: TypeAlias = Any
TILE = 4  # rows and columns of a square that is mirrored at once

_FEATURES = getattr(config, "CPU_FEATURES", None)
_HAS_512_BITS = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)
USUAL = 8  # lanes
WIDEST = (0,) * (16 if _HAS_512_BITS else 8)  # a tile's four rows of sums must fit the registers


def width_for(columns: int) -> Width:
    """A whole row at once, where the usual width would spend much of its work on padding."""
    whole = columns + -columns % TILE
    return (0,) * (whole if whole in (4, 12) else USUAL)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.each = TILE if count % USUAL else USUAL  # LLVM is slow with any other length
        self.starts = range(0, count, self.each)
        super().__init__(f"Lanes{count}")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        pieces = ir.ArrayType(_vector(kind.each), len(kind.starts))
        super().__init__(manager, kind, pieces)  # type: ignore[no-untyped-call]


def _instruction(typing: Callable[..., Any]) -> Callable[..., Any]:
    """`typing` gets the arguments' types, and returns the result's and a writer of the code."""
    return intrinsic(typing)


def _vector(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


def _place(context: Any, builder: Any, kinds: Any, values: Any, down: int, right: int = 0) -> Any:
    """The address of matrix[i + down, j + right], for the arguments (matrix, i, j, ...)."""
    matrix = context.make_array(kinds[0])(context, builder, values[0])
    i, j = (context.cast(builder, values[at], kinds[at], types.intp) for at in (1, 2))
    row = builder.mul(builder.add(i, i.type(down)), builder.extract_value(matrix.shape, 1))
    return builder.gep(matrix.data, [builder.add(builder.add(row, j), j.type(right))])


def _load(builder: Any, place: Any, count: int) -> Any:
    return builder.load(builder.bitcast(place, _vector(count).as_pointer()), align=8)


def _store(builder: Any, place: Any, lanes: Any) -> None:
    builder.store(lanes, builder.bitcast(place, lanes.type.as_pointer()), align=8)


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _split(builder: Any, lanes: Any) -> list[Any]:
    return [builder.extract_value(lanes, at) for at in range(lanes.type.count)]


@_instruction
def load(_: Any, matrix: Any, i: Any, j: Any, width: Any) -> Any:
    """From matrix[i, j] on."""
    kind = _Lanes(len(width))

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = (_place(context, builder, signature.args, values, 0, at) for at in kind.starts)
        return cgutils.pack_array(builder, [_load(builder, place, kind.each) for place in places])

    return kind(matrix, i, j, width), write


@_instruction
def store(_: Any, matrix: Any, i: Any, j: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for at, piece in zip(lanes.starts, _split(builder, values[3]), strict=True):
            _store(builder, _place(context, builder, signature.args, values, 0, at), piece)

    return types.void(matrix, i, j, lanes), write


@_instruction
def broadcast(_: Any, number: Any, width: Any) -> Any:
    kind = _Lanes(len(width))

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one = builder.insert_element(_vector(1)(ir.Undefined), values[0], ir.IntType(32)(0))
        piece = _shuffle(builder, one, one, [0] * kind.each)
        return cgutils.pack_array(builder, [piece] * len(kind.starts))

    return kind(types.float64, width), write


@_instruction
def times(_: Any, a: Any, b: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(_split(builder, lanes) for lanes in values), strict=True)
        return cgutils.pack_array(builder, [builder.fmul(*pair) for pair in pairs])

    return a(a, b), write


@_instruction
def fma(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, in one instruction where the processor has it."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_vector(a.each), [_vector(a.each)] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{a.each}f64")
        triples = zip(*(_split(builder, values[at]) for at in (1, 2, 0)), strict=True)
        return cgutils.pack_array(builder, [builder.call(fused, triple) for triple in triples])

    return total(total, a, b), write


@_instruction
def horizontal_sum(_: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = reduce(builder.fadd, _split(builder, values[0]))
        while half := rest.type.count // 2:
            halves = (_shuffle(builder, rest, rest, range(at, at + half)) for at in (0, half))
            rest = builder.fadd(*halves)
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float64(lanes), write


def _mirroring(on_diagonal: bool) -> Callable[..., Any]:
    def mirror(_: Any, matrix: Any, i: Any, j: Any) -> Any:
        def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
            kinds, across = signature.args, [values[0], values[2], values[1]]
            a, b, c, d = (
                _load(builder, _place(context, builder, kinds, values, row), TILE)
                for row in range(TILE)
            )
            top, bottom = _shuffle(builder, a, b, range(8)), _shuffle(builder, c, d, range(8))
            for row in range(TILE):
                picks = [
                    TILE * row + column if on_diagonal and column < row else TILE * column + row
                    for column in range(TILE)
                ]
                place = _place(context, builder, kinds, across, row)
                _store(builder, place, _shuffle(builder, top, bottom, picks))

        return types.void(matrix, types.intp, types.intp), write

    return _instruction(mirror)


# The tile at (i, j) goes to (j, i), transposed; or one on the diagonal keeps its lower half.
mirror_tile, mirror_within_tile = _mirroring(False), _mirroring(True)
