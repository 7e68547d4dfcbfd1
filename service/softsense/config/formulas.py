"""Calculated inputs, in the order of their calculation."""

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NoReturn

import numpy as np

from softsense.common.errors import InputError, quoted, suggestion
from softsense.config.schema import Signal
from softsense.config.signals import Declared
from softsense.estimation.symbolic.casadi_lock import building
from softsense.estimation.symbolic.casadi_tape import record
from softsense.estimation.symbolic.formulas import BlockFormula, Calculation, Formula


def read_formulas(inputs: Sequence[Declared]) -> tuple[Calculation, ...]:
    def fail(signal: Signal, problem: str) -> NoReturn:
        keys = next(each for each in inputs if each.signal is signal).keys
        keys["onnx" if signal.onnx else "formula"].fail(problem)

    return compile_formulas([each.signal for each in inputs], fail)


def compile_formulas(
    inputs: Sequence[Signal], fail: Callable[[Signal, str], NoReturn]
) -> tuple[Calculation, ...]:
    """Each after those that it uses. `fail` gets the input at fault, and what its formula does."""
    places, found = (
        {s.name: at for at, s in enumerate(inputs) if not s.grade},
        dict[int, Calculation](),
    )
    for at, signal in enumerate(inputs):
        if signal.onnx is not None:
            for name in (name for name in signal.onnx.operands if name not in places):
                fail(signal, _unknown(name, places))
            operands = np.array([places[name] for name in signal.onnx.operands], np.int64)
            found[at] = BlockFormula(at, operands, signal.onnx)
        elif signal.formula is not None:
            with building():
                try:
                    found[at] = _compiled(at, signal.formula, places)
                    continue
                except InputError as error:
                    problem = str(error)  # the error holds expressions, which must be freed here
            fail(signal, problem)
    try:
        order = TopologicalSorter({at: f.operands.tolist() for at, f in found.items()})
        return tuple(found[at] for at in order.static_order() if at in found)
    except CycleError as error:
        cycle = [inputs[at] for at in error.args[1][::-1]]
        fail(cycle[0], f"is in a cycle: {' uses '.join(s.name for s in cycle[:20])}. Break it.")


def _unknown(name: str, places: Mapping[str, int]) -> str:
    return f"uses {quoted(name)}, which is no numeric input. {suggestion(name, places)}"


def _compiled(column: int, text: str, places: Mapping[str, int]) -> Formula:
    import casadi  # slow to import, and most sensors have no formula

    from softsense.estimation.symbolic.expressions import CONSTANTS, parse_expression

    symbols: dict[str, Any] = {}

    def lookup(name: str) -> Any:
        if name in places:
            return symbols.setdefault(name, casadi.SX.sym(name))
        if name in CONSTANTS:
            return casadi.SX(CONSTANTS[name])
        raise InputError(_unknown(name, places))

    value = parse_expression(text, lookup)
    tape = record(casadi.vertcat(casadi.SX(0, 1), *symbols.values()), value, with_jacobian=False)
    assert tape is not None, "the tape knows every function of the language"
    return Formula(column, np.array([places[name] for name in symbols], dtype=np.int64), tape)
