"""Equations, parsed straight into CasADi expressions and never run as Python."""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import casadi

from softsense.common.errors import InputError, quoted, suggestion

LIMIT_NESTING = 40
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:({_NUMBER})|(\w+)|(\*\*|[<>=!]=|\S))")


def _power(base: Any, exponent: Any) -> Any:
    """A root has no finite derivative at 0, which would stop a filter at an empty tank: use 0."""
    if exponent.is_constant() and not 0 < float(exponent) < 1:
        return base**exponent
    return casadi.if_else(casadi.logic_and(base == 0, exponent > 0), 0, base**exponent)


def _taint(value: Any) -> Any:
    """NaN if the value is, and else 0. Comparisons, min and max would hide a failure without it."""
    return casadi.if_else(casadi.logic_or(value < 1, value >= 1), 0, math.nan)


def _strict(apply: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: apply(a, b) + _taint(a) + _taint(b)


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return casadi.if_else(condition, yes, no) + _taint(condition)


def _both(a: Any, b: Any) -> Any:
    return _choose(a, _choose(b, 1, 0), 0)


def _either(a: Any, b: Any) -> Any:
    return _choose(a, 1, _choose(b, 1, 0))


def _mod(a: Any, b: Any) -> Any:
    """With the sign of b, so that an angle of -10 is 350."""
    rest = casadi.fmod(a, b)
    return rest + casadi.if_else(casadi.sign(rest) == -casadi.sign(b), b, 0)


def _clip(x: Any, low: Any, high: Any) -> Any:
    if low.is_constant() and high.is_constant() and float(low) > float(high):
        raise InputError("gives clip a low end above its high one. Write clip(x, low, high).")
    inside = casadi.if_else(x < low, low, casadi.if_else(x > high, high, x))
    return inside + _taint(x) + _taint(low) + _taint(high)


def _interp(x: Any, xs: list[Any], ys: list[Any]) -> Any:
    """A point has the slope of the line after it; and the last, that of the line before."""
    if len(xs) != len(ys) or len(xs) < 2:
        raise InputError(
            f"gives interp lists of {len(xs)} and {len(ys)} values. Give both the same number, "
            "and 2 or more."
        )
    if not all(each.is_constant() for each in xs):
        raise InputError("gives interp a first list that varies. Give constants in it.")
    if not all(float(before) < float(after) for before, after in pairwise(xs)):
        raise InputError("gives interp a first list that is not of rising numbers. Sort the table.")
    value = casadi.if_else(x < xs[0], ys[0], 0) + casadi.if_else(x > xs[-1], ys[-1], 0)
    for (x0, x1), (y0, y1) in zip(pairwise(xs), pairwise(ys), strict=True):
        is_inside = casadi.logic_and(x0 <= x, x <= x1 if x1 is xs[-1] else x < x1)
        value += casadi.if_else(is_inside, y0 + (y1 - y0) / (x1 - x0) * (x - x0), 0)
    return value + _taint(x)


_BINARY: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    "or": (2, _either), "and": (3, _both),
    "<": (5, _strict(operator.lt)), "<=": (5, _strict(operator.le)),
    ">": (5, _strict(operator.gt)), ">=": (5, _strict(operator.ge)),
    "==": (5, _strict(operator.eq)), "!=": (5, _strict(operator.ne)),
    "+": (6, operator.add), "-": (6, operator.sub),
    "*": (7, operator.mul), "/": (7, operator.truediv),
    "^": (9, _power), "**": (9, _power),
}  # fmt: skip
_NOT, _COMPARISON, _SIGN, _POWER = 4, 5, 8, 9
_PLAIN = (
    "exp", "log", "log10", "sign", "floor", "sin", "cos", "tan",
    "asin", "acos", "atan", "sinh", "cosh", "tanh",
)  # fmt: skip
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {  # 0 arguments means two or more
    **{name: (1, getattr(casadi, name)) for name in _PLAIN},
    "sqrt": (1, lambda x: _power(x, casadi.SX(0.5))),
    "abs": (1, casadi.fabs),
    "atan2": (2, casadi.atan2),
    "pow": (2, _power),
    "mod": (2, _mod),
    "clip": (3, _clip),
    "interp": (3, _interp),
    "min": (0, lambda *xs: reduce(_strict(casadi.fmin), xs)),
    "max": (0, lambda *xs: reduce(_strict(casadi.fmax), xs)),
    **dict.fromkeys(("if", "if_else", "where"), (3, _choose)),
}
CONSTANTS = {"pi": math.pi}


def _names_in(text: str) -> list[str]:
    """The words of an expression, but for the functions that it calls."""
    return [m[2] for m in _TOKEN.finditer(text) if m[2] and text[m.end() :].lstrip()[:1] != "("]


def parse_expression(text: str, lookup: Callable[[str], Any]) -> Any:
    """`lookup` gives a name's expression, or raises `InputError`."""
    parser = _Parser(text.replace("\N{MINUS SIGN}", "-"), lookup)
    value = parser.expression(0, 0)
    parser.expect("", "an operator such as *")
    return value


class CycleInTermsError(InputError):
    def __init__(self, cycle: list[str]) -> None:
        super().__init__(
            f"is in a cycle: {' uses '.join(cycle[:20])}. Break it, or make one a state."
        )
        self.name = cycle[0]


class Scope:
    """The names that a model's equations may use. Its methods raise `InputError`."""

    def __init__(self, known: Mapping[str, Any], terms: Collection[str]) -> None:
        self._values = {name: casadi.SX(value) for name, value in CONSTANTS.items()} | dict(known)
        self._terms = terms

    def in_order_of_use(self, texts: Mapping[str, str]) -> list[str]:
        uses = {name: [w for w in _names_in(text) if w in texts] for name, text in texts.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            raise CycleInTermsError(error.args[1][::-1]) from None

    def define(self, name: str, text: str) -> Any:
        self._values[name] = self.parse(text)
        return self._values[name]

    def parse(self, text: str) -> Any:
        return parse_expression(text, self._lookup)

    def _lookup(self, name: str) -> Any:
        if name not in self._values:
            raise InputError(
                f"uses {quoted(name)}, which is no input, state, parameter or defined term. "
                + suggestion(name, [*self._values, *self._terms])
            )
        return self._values[name]


class _Parser:
    def __init__(self, text: str, lookup: Callable[[str], Any]) -> None:
        self._tokens = [*_TOKEN.finditer(text)][::-1]
        self._lookup = lookup

    def _peek(self) -> str:
        return self._tokens[-1][0].strip() if self._tokens else ""

    def _take(self, token: str) -> bool:
        found = self._peek() == token
        if found and self._tokens:
            self._tokens.pop()
        return found

    def expect(self, token: str, wanted: str) -> None:
        if not self._take(token):
            raise self._unexpected(wanted)

    def _unexpected(self, wanted: str) -> InputError:
        if not self._tokens:
            return InputError(f"ends where {wanted} should follow.")
        place = self._tokens[-1].end() - len(self._peek()) + 1
        return InputError(
            f"has {quoted(self._peek())} at character {place}, where {wanted} belongs."
            + " For a remainder, write mod(a, b)." * (self._peek() == "%")
        )

    def expression(self, weakest: int, depth: int) -> Any:
        """Takes the operators that bind more strongly than `weakest`."""
        if depth > LIMIT_NESTING:
            raise InputError(f"is nested more than {LIMIT_NESTING} deep. Name parts under define.")
        value, compared = self._operand(depth + 1), None
        while (token := self._peek()) in _BINARY and _BINARY[token][0] > weakest:
            strength, apply = _BINARY[token]
            self._take(token)
            right = self.expression(strength - (strength == _POWER), depth + 1)
            if strength == _COMPARISON and compared is not None:  # a < b < c, as in mathematics
                value = _both(value, apply(compared, right))
            else:
                value = apply(value, right)
            compared = right if strength == _COMPARISON else None
        if not weakest and self._take("if"):
            condition = self.expression(1, depth + 1)
            self.expect("else", "else")
            value = _choose(condition, value, self.expression(0, depth + 1))
        return value

    def _operand(self, depth: int) -> Any:
        if self._take("-"):
            return -self.expression(_SIGN, depth)
        if self._take("+"):
            return self.expression(_SIGN, depth)
        if self._take("not"):
            return _choose(self.expression(_NOT, depth), 0, 1)
        if self._take("("):
            value = self.expression(0, depth)
            self.expect(")", "an operator or )")
            return value
        if not self._tokens or self._tokens[-1][3]:
            raise self._unexpected("a number or a name")
        number, name, _ = self._tokens.pop().groups()
        if number:
            if not math.isfinite(float(number)):
                raise InputError(f"has the number {quoted(number)}, which is too large.")
            return casadi.SX(float(number))
        return self._call(name, depth) if self._take("(") else self._lookup(name)

    def _call(self, name: str, depth: int) -> Any:
        if name not in _FUNCTIONS:
            raise InputError(
                f"calls {quoted(name)}, which is no function. {suggestion(name, _FUNCTIONS)}"
            )
        arguments = [self.expression(0, depth)]
        while self._take(","):
            arguments.append(self._list(depth) if name == "interp" else self.expression(0, depth))
        self.expect(")", "an operator or )")
        count, function = _FUNCTIONS[name]
        if len(arguments) != count and (count or len(arguments) < 2):
            raise InputError(
                f"gives {name} {len(arguments)} arguments, not {count or '2 or more'}."
            )
        return function(*arguments)

    def _list(self, depth: int) -> list[Any]:
        self.expect("[", "a list such as [0, 1, 2]")
        values = [self.expression(0, depth)]
        while self._take(",") and self._peek() != "]":
            values.append(self.expression(0, depth))
        self.expect("]", "a comma or ]")
        return values
