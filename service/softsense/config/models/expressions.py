"""Arithmetic in a sensor file, parsed straight into CasADi expressions and never run as Python."""

import math
import operator
import re
from collections.abc import Callable
from functools import reduce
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
    "exp", "log", "log10", "sign", "sin", "cos", "tan",
    "asin", "acos", "atan", "sinh", "cosh", "tanh",
)  # fmt: skip
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {  # 0 arguments means two or more
    **{name: (1, getattr(casadi, name)) for name in _PLAIN},
    "sqrt": (1, lambda x: _power(x, casadi.SX(0.5))),
    "abs": (1, casadi.fabs),
    "atan2": (2, casadi.atan2),
    "pow": (2, _power),
    "min": (0, lambda *xs: reduce(_strict(casadi.fmin), xs)),
    "max": (0, lambda *xs: reduce(_strict(casadi.fmax), xs)),
    **dict.fromkeys(("if", "if_else", "where"), (3, _choose)),
}
CONSTANTS = {"pi": math.pi}


def names_in(text: str) -> list[str]:
    """The words of an expression, but for the functions that it calls."""
    return [m[2] for m in _TOKEN.finditer(text) if m[2] and text[m.end() :].lstrip()[:1] != "("]


def parse_expression(text: str, lookup: Callable[[str], Any]) -> Any:
    """`lookup` gives a name's expression, or raises `InputError`."""
    parser = _Parser(text.replace("\N{MINUS SIGN}", "-"), lookup)
    value = parser.expression(0, 0)
    parser.expect("", "an operator such as *")
    return value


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
            arguments.append(self.expression(0, depth))
        self.expect(")", "an operator or )")
        count, function = _FUNCTIONS[name]
        if len(arguments) != count and (count or len(arguments) < 2):
            raise InputError(
                f"gives {name} {len(arguments)} arguments, not {count or '2 or more'}."
            )
        return function(*arguments)
