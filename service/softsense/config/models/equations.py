"""The equations of an `equations` or a `python` model, as CasADi expressions."""

import importlib
import re
import sys
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi

from softsense.common.errors import InputError, listed, quoted
from softsense.config.document import Entry, Section
from softsense.config.signals import Declarations
from softsense.estimation.symbolic.casadi_dynamics import Equation
from softsense.estimation.symbolic.expressions import CycleInTermsError, Scope

_LIMIT_TERMS = 2000
_LIMIT_CHARACTERS = 200_000  # in all the equations
_GROUPS = "derivatives", "next", "measure"


@dataclass(frozen=True)
class Written:
    terms: Sequence[Equation]
    moves: Sequence[Equation]
    reads: Sequence[Equation]
    is_continuous: bool


def read_equations(root: Section, signals: Declarations, known: Mapping[str, Any]) -> Written:
    """`known` has the expression for each input, state, disturbance and parameter."""
    keys = root["model"].section(("type", "time_unit", "define", *_GROUPS))
    if "derivatives" in keys and "next" in keys:
        keys["next"].fail(
            "cannot go with derivatives. A model is continuous or discrete: keep one."
        )
    group = "next" if "next" in keys else "derivatives"
    if signals["state"]:
        keys.need(group, "an equation for each state; or next, for a discrete model")
    keys.need("measure", "an equation for each measurement and output")
    moves = _complete(keys, group, [each.signal.name for each in signals["state"]])
    reads = _complete(
        keys, "measure", [d.signal.name for d in signals["measurement"] + signals["output"]]
    )
    defined = dict(keys["define"].section(None).entries) if "define" in keys else {}
    everything = [*defined.values(), *moves.values(), *reads.values()]
    if len(defined) > _LIMIT_TERMS or sum(len(_text(e)) for e in everything) > _LIMIT_CHARACTERS:
        keys.entry.fail(
            f"has more than {_LIMIT_TERMS:,} terms or {_LIMIT_CHARACTERS:,} characters. "
            "Use type: python for so large a model."
        )
    for name, entry in defined.items():
        if name in known or not name.isidentifier():
            entry.fail("must be an identifier that no input, state or parameter has. Rename it.")
    scope = Scope(known, defined)

    def parsed(entry: Entry, signal: str | None, term: str = "") -> Equation:
        text = _text(entry)
        try:
            value = scope.define(term, text) if term else scope.parse(text)
        except InputError as error:
            entry.fail(str(error))
        return Equation(f"{entry.key} (line {entry.line})", signal, value)

    try:
        order = scope.in_order_of_use({name: _text(entry) for name, entry in defined.items()})
    except CycleInTermsError as error:
        defined[error.name].fail(str(error))
    terms = [parsed(defined[name], None, name) for name in order]
    moved, read = ([parsed(entry, name) for name, entry in each.items()] for each in (moves, reads))
    return Written(terms, moved, read, group == "derivatives")


def _text(entry: Entry) -> str:
    return entry.text("an equation. Put one with a comma or a bracket in quotes")


def _complete(keys: Section, group: str, names: list[str]) -> dict[str, Entry]:
    found = keys.section(group, names)
    if missing := [name for name in names if name not in found]:
        found.entry.fail(f"has no equation for {listed(missing)}. Add one for each.")
    return {name: found[name] for name in names}


def call_factory(root: Section, signals: Declarations, known: Mapping[str, Any]) -> Written:
    """Run the user's function on the symbols. A state with `count` is one vector."""
    keys = root["model"].section(("type", "time_unit", "factory"))
    entry = keys.need("factory", "package.module:function")
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", entry.text()):
        entry.fail(f"is {quoted(entry.text())}, but must be written as package.module:function.")
    states: dict[str, list[str]] = {}
    for declared in signals["state"]:
        states.setdefault(declared.keys["name"].text(), []).append(declared.signal.name)
    symbols = dict(known) | {
        key: casadi.vertcat(*(known[n] for n in names)) for key, names in states.items()
    }
    found = _run_factory(entry, symbols)
    if not isinstance(found, Mapping) or not {*found} <= {*_GROUPS} or {*found} >= {*_GROUPS[:2]}:
        entry.fail("must return a dict with the keys measure, and derivatives or next.")
    group = "next" if "next" in found else "derivatives"
    reads = {d.signal.name: [d.signal.name] for d in signals["measurement"] + signals["output"]}

    def equations(group: str, wanted: dict[str, list[str]]) -> list[Equation]:
        given, made = found.get(group, {}), []
        if not isinstance(given, Mapping) or {*given} != {*wanted}:
            entry.fail(f"must return, under {group}, a dict with exactly: {listed(wanted)}.")
        for key, names in wanted.items():
            try:
                value = given[key]
                column = casadi.SX(
                    casadi.vertcat(*value) if isinstance(value, list | tuple) else value
                )
                casadi.Function(
                    "check",
                    [casadi.vertcat(*casadi.symvar(casadi.vertcat(*known.values())))],
                    [column],
                )
            except (RuntimeError, NotImplementedError, TypeError):
                entry.fail(
                    f"gives for {group} {key} something that is not made of the given symbols."
                )
            if column.numel() != len(names):
                entry.fail(f"gives {column.numel()} values for {group} {key}, not {len(names)}.")
            if any(
                column[at].is_constant() and not column[at].is_regular() for at in range(len(names))
            ):
                entry.fail(
                    f"gives NaN for {group} {key}. Use casadi's functions, not those of math."
                )
            made += [
                Equation(f"model.{group}.{name}", name, column[at]) for at, name in enumerate(names)
            ]
        return made

    return Written(
        [], equations(group, states), equations("measure", reads), group == "derivatives"
    )


def _run_factory(entry: Entry, symbols: dict[str, Any]) -> object:
    """The module may lie beside the sensor file."""
    module, function = entry.text().split(":")
    folder = str(entry.path.resolve().parent)
    loaded = set(sys.modules)
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        return getattr(importlib.import_module(module), function)(symbols)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == function]
        place = f" (line {frames[-1].lineno} of {frames[-1].filename})" if frames else ""
        entry.fail(
            f"failed{place}: {type(error).__name__}: {quoted(str(error))}. Mend the function."
        )
    finally:
        sys.path.remove(folder)
        # Another sensor's folder may have another module of the same name.
        for name in set(sys.modules) - loaded:
            if name.partition(".")[0] == module.partition(".")[0] and str(
                getattr(sys.modules[name], "__file__", "")
            ).startswith(folder):
                del sys.modules[name]
