"""The `model` section, of any type, as one discrete model in absolute values."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from softsense.common.times import HOUR, MINUTE, SECOND
from softsense.config.document import Section
from softsense.config.models.built import BuiltModel
from softsense.config.models.disturbances import with_disturbances
from softsense.config.models.fitted import read_fitted
from softsense.config.models.linear import read_linear_model
from softsense.config.models.regression import read_regression
from softsense.config.models.transfer_functions import read_transfer_functions
from softsense.config.schema import Signal
from softsense.config.signals import FITTED_ONLY, Declarations
from softsense.estimation import LinearModel, ModelError
from softsense.estimation.core.arrays import Vector
from softsense.estimation.symbolic.casadi_lock import building

_TYPES = (
    "discrete",
    "continuous",
    "transfer_functions",
    "regression",
    "fitted",
    "equations",
    "python",
)
_TIME_UNITS = {"s": SECOND, "min": MINUTE, "h": HOUR}


def read_model_type(root: Section) -> tuple[str, int]:
    """The type, and the length of its time unit."""
    keys = root.need("model", "its type and its matrices").section(None)
    kind = keys.need("type", ", ".join(_TYPES)).choice(_TYPES)
    unit = keys.read("time_unit", lambda entry: entry.choice(list(_TIME_UNITS)), "s")
    return kind, _TIME_UNITS[unit]


def read_model(root: Section, signals: Declarations, kind: str, sample_time: float) -> BuiltModel:
    """With its disturbances. `sample_time` is in the model's time unit."""
    try:
        with np.errstate(all="ignore"):
            built = _build(root, signals, kind, sample_time)
    except (ModelError, np.linalg.LinAlgError) as error:
        root["model"].fail(f"overflows ({error}) Check the sizes of its numbers and the nominals.")
    if not built.states:
        root["model"].fail(
            "has nothing to estimate. Add a state, a disturbance or an estimated parameter."
        )
    declared = {each.signal.name: each for role in signals.values() for each in role}
    seen = {
        name
        for name, each in declared.items()
        if each.signal.role not in ("state", "disturbance", "parameter")
    }
    for state in built.states:
        if state.name in seen:
            entry = declared[state.name].keys["name"] if state.name in declared else root["model"]
            entry.fail(f"clashes with the generated state {state.name}. Rename a signal.")
        seen.add(state.name)
    return built


def _build(root: Section, signals: Declarations, kind: str, sample_time: float) -> BuiltModel:
    if kind == "fitted":
        return read_fitted(root, signals, sample_time)
    for declared in signals["input"] + signals["measurement"]:
        for key in (key for key in FITTED_ONLY[declared.signal.role] if key in declared.keys):
            declared.keys[key].fail("is for the fitted sensors that identify writes. Remove it.")
    if kind in ("equations", "python"):
        from softsense.config.models.nonlinear import (
            read_nonlinear_model,  # CasADi is slow to import
        )

        with building():
            return read_nonlinear_model(root, signals, kind, sample_time)
    if signals["parameter"]:
        root["parameters"].fail("are for equations and python models. Remove them.")
    if kind == "transfer_functions":
        built = read_transfer_functions(root, signals, sample_time)
    elif kind == "regression":
        built = read_regression(root, signals, sample_time)
    else:
        built = read_linear_model(root, signals, sample_time if kind == "continuous" else None)
    built = with_disturbances(built, root, signals)
    return replace(built, model=_in_absolute_values(built, signals))


def _in_absolute_values(built: BuiltModel, signals: Declarations) -> LinearModel:
    """The file's matrices relate deviations from `nominal`; fold the nominals into the offsets."""
    model, x = built.model, _nominals(built.states)
    u, y, z = (
        _nominals(declared.signal for declared in role)
        for role in (signals["input"], signals["measurement"], signals["output"])
    )
    offsets = {
        "d": model.d + (x - model.A @ x) - model.B @ u,
        "f": model.f + y - model.C @ x - model.D @ u,
        "h": model.h + z - model.H @ x,
    }
    return LinearModel(**vars(model) | offsets)


def _nominals(signals: Iterable[Signal]) -> Vector:
    return np.array([signal.nominal for signal in signals])
