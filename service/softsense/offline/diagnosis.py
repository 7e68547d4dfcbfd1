"""What a sensor's model can and cannot do, before it meets any data."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from softsense.common.errors import InputError, counted, listed, quoted, suggestion
from softsense.config.findings import drift_message, involved
from softsense.config.schema import SensorConfig
from softsense.estimation import (
    Belief,
    Controllability,
    EstimationError,
    LinearModel,
    ModelError,
    Observability,
    OffsetFree,
    Stability,
    controllability,
    controllability_gramian,
    observability,
    observability_gramian,
    offset_free,
    stability,
    stationary_gain,
)
from softsense.estimation.analysis.properties import lasting_observability
from softsense.estimation.core.arrays import Complexes, Matrix, root_of
from softsense.estimation.core.scaling import rest_matrix
from softsense.estimation.design.observers import settled_covariance
from softsense.estimation.design.stationary import corrected_covariance
from softsense.estimation.models.discretization import reaches


@dataclass(frozen=True)
class Gains:
    """Once settled, with every measurement present. None where there is no such thing."""

    filter_gain: Matrix | None = None
    predictor_gain: Matrix | None = None
    P_predicted: Matrix | None = None
    P_filtered: Matrix | None = None
    eigenvalues: Complexes | None = None


@dataclass(frozen=True)
class Control:
    """The offset-free conditions, and in words those that fail."""

    controlled: list[str]
    conditions: OffsetFree
    advice: list[str]


@dataclass(frozen=True)
class Diagnosis:
    """Of the discrete model, with its disturbances."""

    modes: Stability
    seen: Observability
    seen_online: Observability
    lab_only: list[str]  # states with a part that the lab sees and online measurements do not
    reached: Controllability
    is_excited: bool  # process noise reaches every mode on the unit circle
    gains: Gains
    gramians: tuple[Matrix, Matrix] | None  # observability, then controllability
    control: Control
    warnings: list[str]


def without_weights(config: SensorConfig) -> SensorConfig:
    """The part of a sensor that a fixed model describes. How well a regression's weights are seen
    depends on how its inputs move, so they are taken as known."""
    if config.terms is None:
        return config
    m, rest = config.model, slice(len(config.terms.each), None)
    model = LinearModel(
        A=m.A[rest, rest], B=m.B[rest], C=m.C[:, rest], H=m.H[:, rest], R=m.R,
        Q=(m.G @ m.Q @ m.G.T)[rest, rest],
    )  # fmt: skip
    initial = Belief(config.initial.x[rest], config.initial.P[rest, rest])
    return replace(config, model=model, states=config.states[rest], initial=initial)


def diagnose(config: SensorConfig, controlled: Sequence[str] | None = None) -> Diagnosis:
    """`controlled` names the measurements that a controller is to hold; by default, all."""
    if config.model_problem:
        raise InputError(f"{config.path}: {config.model_problem}")
    warnings, config = warnings_of(config), without_weights(config)
    model = config.model
    modes, seen = stability(model.A), observability(model.A, model.C)
    online = observability(model.A, model.C[[not s.lab for s in config.measurements]])
    unseen = involved(config.states, seen.hidden_directions)
    lab_only = involved(config.states, online.hidden_directions) if online.rank < seen.rank else []
    gramians = None
    if modes.stable:
        gramians = (
            observability_gramian(model.A, model.C),
            controllability_gramian(model.A, model.B),
        )
    return Diagnosis(
        modes=modes,
        seen=seen,
        seen_online=online,
        lab_only=[name for name in lab_only if name not in unseen] or lab_only,
        reached=controllability(model.A, model.B),
        is_excited=_excited(model).boundary_observable,
        gains=_gains(config),
        gramians=gramians,
        control=_control(config, controlled),
        warnings=warnings,
    )


def warnings_of(config: SensorConfig) -> list[str]:
    """What a user should hear before this sensor runs."""
    if config.model_problem:
        return [*config.warnings, f"{config.path}: {config.model_problem}"]
    config = without_weights(config)
    seen, excited = lasting_observability(config.model.A, config.model.C), _excited(config.model)
    found = []
    if not seen.detectable:
        local = " That is at the initial state, with steady inputs; changing ones may tell more."
        found.append(
            drift_message(config.states, seen.drifting_directions) + local * bool(config.dynamics)
        )
    if config.choice.K is None and not excited.boundary_observable:
        still = listed(involved(config.states, excited.drifting_directions))
        found.append(
            f"No process noise reaches {still}, so the gain dies away and readings will be ignored "
            "there. Add a process_std, unless it is truly constant."
        )
    elif config.choice.K is None and not excited.rank and excited.detectable:
        found.append(
            "The model has no process noise, so the gain dies away and readings will be ignored, "
            "under a band that claims certainty. Add a process_std, or disturbances: auto."
        )
    elif config.choice.type == "kalman" and not config.terms and (certain := _certain(config)):
        found.append(
            f"No uncertainty reaches {listed(certain)}, so its band will claim certainty. Add a "
            "process_std on its way, or a disturbance on an input that it depends on."
        )
    return [*config.warnings, *(f"{config.path}: {warning}" for warning in found)]


def _certain(config: SensorConfig) -> list[str]:
    """The measurements and outputs whose variance is zero from the start, and stays so."""
    model = config.model
    sources = np.diag(model.G @ model.Q @ model.G.T + config.initial.P) > 0
    uncertain = (np.vstack([model.C, model.H]) != 0) @ (reaches(model.A) @ sources)
    signals = config.measurements + config.outputs
    return [signal.name for signal, has in zip(signals, uncertain, strict=True) if not has]


def _excited(model: LinearModel) -> Observability:
    """What the process noise reaches, as the dual of what readings see."""
    return lasting_observability(model.A.T, (model.G @ root_of(model.Q)).T)


def _gains(config: SensorConfig) -> Gains:
    model = config.model
    if config.choice.K is None:
        with suppress(ModelError, EstimationError):
            g = stationary_gain(model)
            return Gains(
                g.filter_gain, g.predictor_gain, g.P_predicted, g.P_filtered, g.eigenvalues
            )
        return Gains()
    K = np.array(config.choice.K).reshape(model.C.T.shape)
    error = stability(model.A - model.A @ K @ model.C)
    P = settled_covariance(model, K) if error.stable else None
    filtered = None if P is None else corrected_covariance(model, P, K)
    return Gains(K, model.A @ K, P, filtered, error.eigenvalues)


def _control(config: SensorConfig, controlled: Sequence[str] | None) -> Control:
    model, names = config.model, [signal.name for signal in config.measurements]
    controlled = list(dict.fromkeys(names if controlled is None else controlled))
    for name in controlled:
        if name not in names:
            raise InputError(
                f"--controlled: {quoted(name)} is not a measurement of {config.name}. "
                + suggestion(name, names)
            )
    # A state that nothing but noise moves serves as a disturbance, whatever the file calls it.
    moved_by = np.hstack([rest_matrix(model.A), model.B]) != 0
    own = np.array([state.role == "state" for state in config.states]) & moved_by.any(axis=1)
    rates = moved_by[~own, : len(own)].any(axis=0)
    is_kept_up = reaches(model.A) @ (np.diag(model.G @ model.Q @ model.G.T) > 0)
    if config.choice.K is not None:
        is_kept_up = np.array([any(row) for row in config.choice.K])
    levels = np.flatnonzero(~own & ~rates & is_kept_up)
    A, n = model.A[own], int(own.sum())
    plant = LinearModel(
        A=A[:, own], B=model.B[own], C=model.C[:, own], D=model.D, Q=np.eye(n), R=model.R
    )
    Hc = np.eye(len(names))[[names.index(name) for name in controlled]]
    found = offset_free(plant, Bs=A[:, levels], Cs=model.C[:, levels], Hc=Hc)
    advice = []
    if not found.detectable:
        advice.append("The model must be detectable.")
    if not found.enough_disturbances:
        advice.append(
            f"It needs one disturbance for each measurement, which the estimator keeps adapting, "
            f"but has {len(levels)} for {len(names)}. Give each a process_std, or try auto."
        )
    if not found.enough_inputs:
        inputs = listed(signal.name for signal in config.inputs) or "none"
        advice.append(
            f"At rest, the inputs ({inputs}) cannot set {counted(len(controlled), 'variable')} "
            f"({listed(controlled)}) freely. Add an input, or name fewer with --controlled."
        )
    return Control(controlled, found, advice)
