"""A CasADi function as a list of instructions, which compiled loops can run with no Python."""

# ruff: noqa: E701
import math
from typing import Any, NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit

# CasADi's names. An instruction's code is its place here.
_OPERATIONS = (
    "MUL", "ADD", "SUB", "INPUT", "CONST", "OUTPUT", "DIV", "NEG", "IF_ELSE_ZERO", "SQ", "SQRT",
    "EXP", "LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "TWICE", "INV", "FMIN", "FMAX", "FABS",
    "POW", "CONSTPOW", "LOG", "SIGN", "ASSIGN", "TANH", "SIN", "COS", "TAN", "ASIN", "ACOS",
    "ATAN", "ATAN2", "SINH", "COSH", "ASINH", "ACOSH", "ATANH", "FLOOR", "CEIL", "FMOD",
    "COPYSIGN", "ERF", "LOG1P", "EXPM1", "HYPOT",
)  # fmt: skip


class Tape(NamedTuple):
    """It gives some values, and then perhaps the nonzero entries of their Jacobian."""

    program: Integers  # (instructions, 4): code, result, and two arguments
    constants: Vector
    registers: int
    values: int
    rows: Integers  # of each Jacobian entry
    columns: Integers


def record(point: Any, values: Any, *, with_jacobian: bool) -> Tape | None:
    """None if the expressions hold an operation that is not known here, such as a table."""
    import casadi

    jacobian = casadi.jacobian(values, point) if with_jacobian else casadi.SX(0, 0)
    results = casadi.vertcat(casadi.densify(values), *jacobian.nonzeros())
    function = casadi.Function("f", [point], [results], {"cse": True})
    codes = {getattr(casadi, f"OP_{name}"): code for code, name in enumerate(_OPERATIONS)}
    program, constants = [], list[float]()
    for at in range(function.n_instructions()):
        if (code := codes.get(function.instruction_id(at))) is None:
            return None
        given, result = function.instruction_input(at), function.instruction_output(at)[-1]
        if _OPERATIONS[code] == "CONST":
            given = [len(constants)]
            constants.append(function.instruction_constant(at))
        program.append((code, result, given[0], given[-1]))
    rows, columns = (np.array(part, dtype=np.int64) for part in jacobian.sparsity().get_triplet())
    listing = np.array(program, dtype=np.int64).reshape(-1, 4)
    return Tape(listing, np.array(constants), function.sz_w(), values.numel(), rows, columns)


def record_affine(matrix: Matrix, *, with_jacobian: bool) -> Tape:
    """For the values `matrix` [point, 1]. It needs no CasADi."""
    program, constants = list[tuple[int, int, int, int]](), list[float]()
    times, add, given, constant, result = map(
        _OPERATIONS.index, ("MUL", "ADD", "INPUT", "CONST", "OUTPUT")
    )

    def put(register: int, value: float) -> None:
        program.append((constant, register, len(constants), len(constants)))
        constants.append(value)

    for row, weights in enumerate(matrix):
        put(0, weights[-1])
        for column in np.flatnonzero(weights[:-1]).tolist():
            put(1, weights[column])
            program += [(given, 2, 0, column), (times, 1, 1, 2), (add, 0, 0, 1)]
        program.append((result, row, 0, 0))
    rows, columns = (np.array(at, np.int64) for at in np.nonzero(matrix[:, :-1] * with_jacobian))
    for at, value in enumerate(matrix[rows, columns].tolist(), len(matrix)):
        put(0, value)
        program.append((result, at, 0, 0))
    listing = np.array(program, dtype=np.int64).reshape(-1, 4)
    return Tape(listing, np.array(constants, np.float64), 3, len(matrix), rows, columns)


@jit(error_model="numpy")
def play(tape: Tape, point: Vector, w: Vector, out: Vector) -> None:
    """`w` has room for the registers."""
    program = tape.program
    for at in range(len(program)):
        code, to = program[at, 0], np.uint64(program[at, 1])
        i, j = np.uint64(program[at, 2]), np.uint64(program[at, 3])
        if code == 0:
            w[to] = w[i] * w[j]
        elif code == 1:
            w[to] = w[i] + w[j]
        elif code == 2:
            w[to] = w[i] - w[j]
        elif code == 3:
            w[to] = point[j]
        elif code == 4:
            w[to] = tape.constants[i]
        elif code == 5:
            out[to] = w[i]
        else:
            w[to] = apply(code, w[i], w[j])


@jit(error_model="numpy", inline="always")
def apply(code: int, a: float, b: float) -> float:
    """Any operation from DIV on."""
    # fmt: off
    if code == 6: return a / b
    if code == 7: return -a
    if code == 8: return b if a != 0 else 0.0
    if code == 9: return a * a
    if code == 10: return math.sqrt(a)
    if code == 11: return math.exp(a)
    if code == 12: return 1.0 * (a < b)
    if code == 13: return 1.0 * (a <= b)
    if code == 14: return 1.0 * (a == b)
    if code == 15: return 1.0 * (a != b)
    if code == 16: return 1.0 * (a == 0)
    if code == 17: return 1.0 * (a != 0 and b != 0)
    if code == 18: return 1.0 * (a != 0 or b != 0)
    if code == 19: return 2 * a
    if code == 20: return 1 / a
    if code == 21: return a if a < b or b != b else b
    if code == 22: return a if a > b or b != b else b
    if code == 23: return abs(a)
    if code == 24: return math.pow(a, b)
    if code == 25: return math.pow(a, b)
    if code == 26: return math.log(a)
    if code == 27: return -1.0 if a < 0 else 1.0 if a > 0 else a
    if code == 28: return a
    if code == 29: return math.tanh(a)
    if code == 30: return math.sin(a)
    if code == 31: return math.cos(a)
    if code == 32: return math.tan(a)
    if code == 33: return math.asin(a)
    if code == 34: return math.acos(a)
    if code == 35: return math.atan(a)
    if code == 36: return math.atan2(a, b)
    if code == 37: return math.sinh(a)
    if code == 38: return math.cosh(a)
    if code == 39: return math.asinh(a)
    if code == 40: return math.acosh(a)
    if code == 41: return math.atanh(a)
    if code == 42: return float(np.floor(a))
    if code == 43: return float(np.ceil(a))
    if code == 44: return float(np.fmod(a, b))
    if code == 45: return math.copysign(a, b)
    if code == 46: return math.erf(a)
    if code == 47: return math.log1p(a)
    if code == 48: return math.expm1(a)
    return math.hypot(a, b)
    # fmt: on
