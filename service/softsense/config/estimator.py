"""The `estimator` section's choice of estimator. What one cannot do is refused here."""

import re
from typing import get_args

import numpy as np

from softsense.common.errors import listed, quoted
from softsense.config.document import Entry, Section
from softsense.config.findings import drift_message
from softsense.config.models.built import BuiltModel
from softsense.config.schema import UNLIMITED, EstimatorChoice, Signal, Start, periods_of
from softsense.config.signals import LIMIT_SIGNALS, read_duration
from softsense.estimation import (
    EstimationError,
    ModelError,
    butterworth_poles,
    movable_modes,
    observer_gain,
)
from softsense.estimation.analysis.properties import lasting_observability
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.interface import Estimator, Form
from softsense.estimation.fitted.estimator import FittedEstimator
from softsense.estimation.fitted.lab_model import LabRules
from softsense.estimation.linear.fixed_gain import ObserverEstimator, StationaryEstimator
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.estimation.linear.square_root import SquareRootEstimator
from softsense.estimation.nonlinear.base import NonlinearProblem
from softsense.estimation.nonlinear.ensemble import EnsembleEstimator
from softsense.estimation.nonlinear.extended import ExtendedEstimator
from softsense.estimation.nonlinear.moving_horizon import MovingHorizonEstimator
from softsense.estimation.nonlinear.particle import ParticleEstimator
from softsense.estimation.nonlinear.unscented import UnscentedEstimator
from softsense.estimation.symbolic.dynamics import LinearDynamics

_TUNINGS = ("poles", "speed", "response_time")
_SAMPLED = {"ensemble": EnsembleEstimator, "particle": ParticleEstimator}
_NONLINEAR = ("extended", "unscented", "moving_horizon", *_SAMPLED)
_OWN_KEYS = {
    "horizon": ["moving_horizon"],
    **{key: ["unscented"] for key in ("alpha", "beta", "kappa")},
    **{key: [*_SAMPLED] for key in ("members", "seed")},
}
ESTIMATOR_KEYS = ("type", "gain", "numerics", "start", *_TUNINGS, *_OWN_KEYS)
_MOST_SWING = 1e3  # of the states' corrections, which cancel in a reading, against its innovation
_VARYING = "the time-varying Kalman filter (type: kalman, gain: time_varying)"


def read_estimator(
    keys: Section,
    built: BuiltModel,
    measurements: tuple[Signal, ...],
    form: Form,
    sample_time: int,
    time_unit: int,
    settle: int,
) -> tuple[EstimatorChoice, Estimator]:
    """`settle` is in samples."""

    def word(key: str, *words: str) -> str:
        return keys.read(key, lambda entry: entry.choice(words), words[0])

    default = "kalman" if built.dynamics is None else "extended"
    kind = word("type", *dict.fromkeys((default, "kalman", *_NONLINEAR, "observer", "open_loop")))
    gain, numerics = (
        word("gain", "time_varying", "stationary"),
        word("numerics", "standard", "square_root"),
    )
    start: Start = keys.read("start", lambda entry: entry.choice(get_args(Start)), "initial")
    for key in _TUNINGS:
        if key in keys and kind != "observer":
            keys[key].fail("is for observers. Remove it, or set type: observer.")
    periods = periods_of(measurements)
    for key, owners in _OWN_KEYS.items():
        if key in keys and kind not in owners:
            keys[key].fail(f"is for type: {' or '.join(owners)}. Remove it, or set that type.")
    if built.terms is not None:
        usual = {
            "type": kind == "kalman",
            "gain": gain == "time_varying",
            "start": start == "initial",
        }
        for key in (key for key, is_usual in usual.items() if not is_usual):
            keys[key].fail(f"is {keys[key].text()}, which a regression cannot have. Remove it.")
    if kind in _NONLINEAR:
        if (gain, numerics) != ("time_varying", "standard"):
            entry = keys["gain" if gain != "time_varying" else "numerics"]
            entry.fail(f"is for type: kalman, on a linear model. Remove it for {kind}.")
        low, high = np.array([state.bounds for state in built.states]).T
        dynamics, is_predictive = (
            built.dynamics or LinearDynamics(built.model),
            form == "predictive",
        )
        setting = built.model, built.initial, low, high, periods, is_predictive
        try:
            tuning, estimator = _read_nonlinear(
                keys, NonlinearProblem(dynamics, *setting), kind, settle
            )
        except ModelError as error:
            keys.entries.get(error.matrix, keys["type"]).fail(error.problem)
        return EstimatorChoice(kind, gain, numerics, start, tuning=tuning), estimator
    if built.dynamics is not None:
        keys["type"].fail(f"is {kind}, which needs a linear model. Use {listed(_NONLINEAR)}.")
    if bounded := [state.name for state in built.states if state.bounds != UNLIMITED]:
        keys.entries.get("type", keys.entry).fail(
            f"cannot keep the bounds of {listed(bounded)} with the estimator {kind}. "
            f"Set estimator.type to one of: {listed(_NONLINEAR)}."
        )
    if kind != "kalman" and "gain" in keys and gain == "time_varying":
        keys["gain"].fail(f"cannot vary with type: {kind}. Remove it, or set type: kalman.")
    if not measurements and kind != "open_loop":
        keys.entry.fail("needs measurements. Add one, or set estimator.type to open_loop.")
    model, initial = built.model, built.initial
    if kind == "kalman" and gain == "time_varying":
        varying = SquareRootEstimator if numerics == "square_root" else KalmanEstimator
        return EstimatorChoice(kind, gain, numerics, start), varying(
            model, initial, terms=built.terms, periods=periods
        )

    fixed = keys["gain" if kind == "kalman" else "type"]
    if labs := [signal.name for signal in measurements if signal.lab]:
        fixed.fail(
            f"is {fixed.text()}, whose fixed gain cannot weigh the late and irregular lab results "
            f"of {listed(labs)}. Use {_VARYING}."
        )
    if numerics == "square_root":
        keys["numerics"].fail(f"is square_root, which is for {_VARYING}. Remove it.")
    seen = lasting_observability(model.A, model.C)
    if kind != "open_loop" and not seen.detectable:
        problem = drift_message(built.states, seen.drifting_directions)
        fixed.fail(f"is {fixed.text()}, for which no gain exists. {problem} Or use {_VARYING}.")
    if kind == "kalman":
        try:
            stationary = StationaryEstimator(model, initial, periods=periods)
            return EstimatorChoice(kind, gain, numerics, start), stationary
        except (ModelError, EstimationError) as error:
            fixed.fail(
                f"is stationary, for which no gain exists: {error} "
                f"Give the drifting states a process_std, or use {_VARYING}."
            )
    K = _read_observer(keys, built, sample_time, time_unit) if kind == "observer" else 0 * model.C.T
    choice = EstimatorChoice(kind, "stationary", numerics, start, tuple(map(tuple, K.tolist())))
    return choice, ObserverEstimator(model, initial, K, periods=periods)


def read_fitted_estimator(
    keys: Section, built: BuiltModel, measurements: tuple[Signal, ...], step: int, window: int
) -> tuple[EstimatorChoice, Estimator]:
    """A fitted model has its own, which also applies the gates."""
    assert built.fitted is not None
    for key in (key for key in ESTIMATOR_KEYS if key in keys):
        keys[key].fail("cannot go with a fitted model, which has its own estimator. Remove it.")
    rules = [
        LabRules(
            noise,
            s.bounds,
            s.gate,
            s.gate_patience,
            max(round(s.averaged_over / step), 1),
            s.time_std / step,
            s.wraps_at,
        )
        for s, noise in zip(measurements, built.model.R.diagonal().tolist(), strict=True)
    ]
    estimator = FittedEstimator(built.fitted.model, rules, built.initial, window // step)
    return EstimatorChoice("fitted", "time_varying", "standard", "initial"), estimator


def _read_nonlinear(
    keys: Section, problem: NonlinearProblem, kind: str, settle: int
) -> tuple[tuple[float | None, ...], Estimator]:
    if kind == "extended":
        return (), ExtendedEstimator(problem)
    if kind == "moving_horizon":
        horizon = keys.read("horizon", Entry.number, float(MovingHorizonEstimator.DEFAULT_HORIZON))
        return (int(horizon),), MovingHorizonEstimator(problem, horizon)
    if kind == "unscented":
        alpha = keys["alpha"].number() if "alpha" in keys else None
        beta, kappa = keys.read("beta", Entry.number, 2.0), keys.read("kappa", Entry.number, 0.0)
        return (alpha, beta, kappa), UnscentedEstimator(problem, alpha, beta, kappa)
    members = int(
        count := keys.read("members", Entry.number, float(_SAMPLED[kind].DEFAULT_MEMBERS))
    )
    seed = keys.read("seed", Entry.number, 0.0)
    if kind == "ensemble":
        return (members, seed), EnsembleEstimator(problem, count, seed)
    return (members, seed, settle), ParticleEstimator(problem, count, seed, settle)


def _read_observer(keys: Section, built: BuiltModel, sample_time: int, time_unit: int) -> Matrix:
    given = [key for key in _TUNINGS if key in keys]
    if len(given) != 1:
        keys[given[1] if given else "type"].fail(
            "leaves the poles unclear. Give exactly one of poles, speed and response_time."
        )
    entry, model, step = keys[given[0]], built.model, sample_time / time_unit
    std = np.sqrt(np.diag(model.R))
    modes = movable_modes(model.A, model.C / std[:, None])
    if given == ["poles"]:
        poles = np.array([_read_pole(item) for item in entry.items(LIMIT_SIGNALS)])
    elif given == ["response_time"]:
        if not (response_time := read_duration(entry)):
            entry.fail("is 0. Give the time in which an error should mostly be gone.")
        poles = butterworth_poles(len(modes), response_time / time_unit)
    else:
        if not 0 < entry.number() < 1e6:
            entry.fail("must be above 0 and below a million. 2 to 5 is usual.")
        if (np.abs(modes) > 1 - 1e-10).any():
            entry.fail(
                "multiplies the model's own poles, but an integrator, a disturbance or an unstable "
                "mode has none that decays. Use response_time or poles."
            )
        poles = entry.number() * np.log(np.where(modes.imag == 0, np.abs(modes), modes)) / step
    try:
        with np.errstate(all="ignore"):
            K = observer_gain(model.A, model.C / std[:, None], poles, step) / std
            swing = np.abs(np.linalg.eigvals(np.abs(model.C) @ np.abs(K))).max(initial=0.0)
    except ModelError as error:
        entry.fail(error.problem)
    except (EstimationError, np.linalg.LinAlgError) as error:
        entry.fail(f"cannot be met. {error} Choose other poles, or use {_VARYING}.")
    if swing > _MOST_SWING:
        entry.fail(
            "needs so large a gain, for modes that the readings barely tell apart, that noise "
            f"would swamp the estimate. Choose slower poles, or use {_VARYING}."
        )
    return K


def _read_pole(entry: Entry) -> complex:
    text = entry.text("a number").replace("\N{MINUS SIGN}", "-")
    try:
        return complex(re.sub(r"\s", "", text).replace("i", "j"))
    except ValueError:
        entry.fail(f'is {quoted(text)}, but must be a number such as -0.3 or "-2+2j".')
