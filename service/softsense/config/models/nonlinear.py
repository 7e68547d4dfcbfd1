"""The `equations` and `python` model types. Only these import CasADi."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
from scipy.linalg import block_diag

from softsense.config.document import Entry, Section
from softsense.config.models.built import BuiltModel
from softsense.config.models.disturbances import with_disturbances
from softsense.config.models.equations import Written, call_factory, read_equations
from softsense.config.models.matrices import Axis
from softsense.config.models.noise import NOISE_KEYS, read_noise, read_std
from softsense.config.signals import Declarations, Declared, is_automatic, read_initial
from softsense.estimation import Belief, ModelError, add_disturbances, discretize
from softsense.estimation.core.arrays import Vector
from softsense.estimation.symbolic.casadi_dynamics import Equation, Equations, SymbolicDynamics
from softsense.estimation.symbolic.dynamics import FaultError, least_sizes

_Reader = Callable[[Section, Declarations, Mapping[str, Any]], Written]


def read_nonlinear_model(
    root: Section, signals: Declarations, kind: str, span: float
) -> BuiltModel:
    """Its `model` is linearised at the initial state and the nominal inputs, where that can be."""
    read: _Reader = call_factory if kind == "python" else read_equations
    values = {d.signal.name: _value_of(d) for d in signals["parameter"]}
    noise = root.section("noise", NOISE_KEYS)
    given = read_noise(noise, signals, Axis.of("state", signals["state"]), continuous=True)
    is_auto = is_automatic(root)
    try:
        built = _bare_plant(signals, given, span, None)
        if "W" in given or is_auto:
            # These two need the plant's own linearisation first.
            own, is_continuous = _dynamics(root, signals, read, built, values, span)
            if "W" in given and not is_continuous:
                noise["W"].fail("is for continuous models. Give Q in its place.")
            built = _linearised(_bare_plant(signals, given, span, own), own, signals)
    except ModelError as error:
        letter = "P0" if error.matrix == "P" else error.matrix
        noise.entries.get(letter, root["model"]).fail(error.problem)
    if built.problem and is_auto:
        root["disturbances"].fail(f"cannot be placed. {built.problem}")
    built = _with_parameters(with_disturbances(built, root, signals), signals, values)
    return _linearised(built, _dynamics(root, signals, read, built, values, span)[0], signals)


def _value_of(declared: Declared) -> float:
    keys = declared.keys
    keys.need("value", "a number")
    unused = {"write", "write_std"} | (set() if keys.read("fit", Entry.flag, False) else {"bounds"})
    for key in () if "estimate" in keys else sorted(unused & {*keys.entries}):
        keys[key].fail("is for a parameter that is estimated. Remove it, or add estimate.")
    return read_initial(declared, "value")


def _nominal_inputs(signals: Declarations) -> Vector:
    return np.array([declared.signal.nominal for declared in signals["input"]])


def _bare_plant(
    signals: Declarations, given: Mapping[str, Any], span: float, own: SymbolicDynamics | None
) -> BuiltModel:
    """The states and the noise, in a model whose other matrices are placeholders."""
    n, m = len(signals["state"]), len(signals["input"])
    x0 = np.array([read_initial(declared) for declared in signals["state"]])
    noise = {letter: matrix for letter, matrix in given.items() if letter != "P0"}
    rates = (
        own.rate_jacobian(x0, _nominal_inputs(signals))
        if own and "W" in given
        else np.zeros((n, n))
    )
    C, H = np.zeros((len(signals["measurement"]), n)), np.zeros((len(signals["output"]), n))
    model = discretize(span, A=rates, B=np.zeros((n, m)), C=C, H=H, **noise)
    states = tuple(declared.signal for declared in signals["state"])
    return BuiltModel(model, states, Belief(x0, given["P0"]), np.zeros((n, n)))


def _with_parameters(
    built: BuiltModel, signals: Declarations, values: Mapping[str, float]
) -> BuiltModel:
    """Estimated parameters are random walks, after the disturbances."""
    estimated = [declared for declared in signals["parameter"] if "estimate" in declared.keys]
    if not estimated:
        return built
    estimates = [d.keys["estimate"].section(("initial_std", "process_std")) for d in estimated]
    P0 = [read_std(keys.need("initial_std", "how far value may be off")) ** 2 for keys in estimates]
    Q = [keys.read("process_std", read_std, 0.0) ** 2 for keys in estimates]
    model = add_disturbances(built.model, Cs=np.zeros((len(built.model.C), len(Q))), Q=np.diag(Q))
    x0 = np.concatenate([built.initial.x, [values[d.signal.name] for d in estimated]])
    initial = Belief(x0, block_diag(built.initial.P, np.diag(P0)))
    states = (*built.states, *(declared.signal for declared in estimated))
    return replace(built, model=model, states=states, initial=initial)


def _dynamics(
    root: Section,
    signals: Declarations,
    read: _Reader,
    built: BuiltModel,
    values: Mapping[str, float],
    span: float,
) -> tuple[SymbolicDynamics, bool]:
    """For all of the plant's states; and whether the equations are continuous."""
    n, m, model = len(signals["state"]), len(signals["input"]), built.model
    x, slow, u = (
        casadi.SX.sym("x", n),
        casadi.SX.sym("s", len(built.states) - n),
        casadi.SX.sym("u", m),
    )
    state = casadi.vertcat(x, slow)
    # A disturbance that is not in the plant yet is at its nominal value.
    known = {d.signal.name: casadi.SX(d.signal.nominal) for d in signals["disturbance"]}
    known |= {name: casadi.SX(value) for name, value in values.items()}
    known |= {signal.name: state[at] for at, signal in enumerate(built.states)}
    shifts = casadi.SX.zeros(m + n + len(model.C) + len(model.H))  # on inputs, states and readings
    for name, column in built.entering.items():
        nominal = next(signal.nominal for signal in built.states if signal.name == name)
        shifts += np.pad(column, (0, len(model.H))) * (known[name] - nominal)
    known |= {d.signal.name: u[at] + shifts[at] for at, d in enumerate(signals["input"])}
    written = read(root, signals, known)
    if not written.is_continuous and "time_unit" in (keys := root["model"].section(None)):
        keys["time_unit"].fail("is for derivatives. Remove it.")

    drift = model.A[:, n:].copy()  # automatic disturbances push the states after each step
    drift[:n] *= not signals["disturbance"]
    shifted: list[Equation] = [
        replace(equation, expression=equation.expression + shifts[m + at])
        for at, equation in enumerate([*written.moves, *written.reads])
    ]
    equations = Equations(x, slow, u, written.terms, shifted[:n], shifted[n:], drift)
    return SymbolicDynamics(
        equations, span if written.is_continuous else None, least_sizes(model, built.initial)[:n]
    ), written.is_continuous


def _linearised(built: BuiltModel, dynamics: SymbolicDynamics, signals: Declarations) -> BuiltModel:
    built = replace(built, dynamics=dynamics, fingerprint=dynamics.fingerprint)
    try:
        model = dynamics.linearised(built.model, built.initial.x, _nominal_inputs(signals))
    except (FaultError, ModelError) as error:
        cause = error if isinstance(error, FaultError) else "Its numbers overflow."
        problem = (
            f"The model fails at the initial state and the nominal inputs. {cause} "
            "Set initial and nominal to a real operating point."
        )
        return replace(built, problem=problem)
    return replace(built, model=model, problem="")
