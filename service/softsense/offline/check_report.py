"""A sensor's diagnosis as JSON and in words, for the command and the service alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from softsense.common.errors import listed
from softsense.common.times import DAY, HOUR, MINUTE, SECOND, format_duration
from softsense.config.findings import direction_words, involved
from softsense.config.models.regression import describe_terms
from softsense.config.schema import SensorConfig, Signal
from softsense.estimation import Observability, time_constants
from softsense.estimation.core.arrays import Complexes
from softsense.offline.diagnosis import Diagnosis, diagnose, without_weights
from softsense.offline.effects import input_effects


def checked(
    config: SensorConfig, controlled: Sequence[str] | None = None
) -> tuple[SensorConfig, Diagnosis]:
    """The part of the sensor that was examined, and what was found: the others' arguments."""
    with np.errstate(all="ignore"):
        return without_weights(config), diagnose(config, controlled)


def summary_of(config: SensorConfig, d: Diagnosis) -> dict[str, Any]:
    """Ready for JSON."""
    errors = d.gains.eigenvalues
    summary = {
        "name": config.name,
        "states": [signal.name for signal in config.states],
        "weights": len(config.terms.each) if config.terms else 0,
        "eigenvalues": d.modes.eigenvalues,
        "stable": d.modes.stable or config.fitted is not None,
        "observability_rank": d.seen.rank,
        "observable": d.seen.observable,
        "detectable": d.seen.detectable,
        "controllable": d.reached.controllable,
        "stabilizable": d.reached.stabilizable,
        "filter_gain": d.gains.filter_gain,
        "predictor_gain": d.gains.predictor_gain,
        "P_predicted": d.gains.P_predicted,
        "P_filtered": d.gains.P_filtered,
        "estimator_eigenvalues": errors,
        "warnings": d.warnings,
        "estimator_time_constants": (
            None if errors is None else time_constants(errors, config.sample_time / SECOND)
        ),
        "hidden_modes": d.seen.hidden_modes,
        "hidden_directions": d.seen.hidden_directions,
        "drifting_states": involved(config.states, d.seen.drifting_directions),
        "online": {
            "observability_rank": d.seen_online.rank,
            "observable": d.seen_online.observable,
            "detectable": d.seen_online.detectable,
        },
        "lab_only_states": d.lab_only,
        "unit_circle": {
            "modes": d.modes.boundary_modes,
            "observable": d.seen.boundary_observable,
            "controllable": d.reached.boundary_controllable,
            "reached_by_noise": d.is_excited,
        },
        "observability_gramian": d.gramians and d.gramians[0],
        "controllability_gramian": d.gramians and d.gramians[1],
        "offset_free": {
            "controlled": d.control.controlled,
            "holds": d.control.conditions.holds,
            **asdict(d.control.conditions),
            "advice": d.control.advice,
        },
    }
    return {key: _plain(value) for key, value in summary.items()}


def _plain(value: Any) -> Any:
    """As JSON has it: a complex number is a pair, and one that is not finite is null."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def conclusions_of(config: SensorConfig, d: Diagnosis) -> Iterator[str]:
    """What the analysis means to someone who relies on the estimate."""
    if _is_regression(config, d):
        yield "The inputs give the estimate, and each lab result corrects it."
        yield "Without lab results the estimate goes on, and its band slowly widens."
        return
    if d.seen.observable:
        yield "The measurements reveal every state of the model."
    elif d.seen.detectable:
        yield "The measurements miss a part of the model, but errors there die away by themselves."
    else:
        drifting = listed(involved(config.states, d.seen.drifting_directions))
        yield f"The measurements cannot keep {drifting} from drifting. Do not rely on the estimate."
    if d.lab_only:
        yield f"Only the lab sees a part of {listed(d.lab_only)}."
    if d.seen.detectable and not d.seen_online.detectable:
        yield "Without lab results the estimate drifts, and its band widens."
    if not d.modes.stable:
        yield "The model does not settle by itself, so a long forecast says little."


def description_of(config: SensorConfig) -> Iterator[tuple[str, str]]:
    source = f"polled from {config.endpoint}" if config.endpoint else "pushed over HTTP"
    choice = config.choice
    details = [choice.gain, choice.numerics] if choice.type == "kalman" else []
    yield "samples", f"every {format_duration(config.sample_time)}, {source}"
    yield "window", f"{format_duration(config.window)} ({config.window_samples:,} samples)"
    yield "estimator", ", ".join([choice.type, *details, config.form])
    yield "inputs", _names(config.inputs)
    yield "weights", f"{describe_terms(config.terms)}, taken as known below" if config.terms else ""
    yield "states", _names([s for s in config.states if s.role == "state"])
    yield "disturbances", _names([s for s in config.states if s.role == "disturbance"])
    yield "parameters", _names([s for s in config.states if s.role == "parameter"])
    yield "online", _names([s for s in config.measurements if not s.lab])
    yield "lab", listed(config.labs)
    yield "outputs", _names(config.outputs)


def analysis_of(config: SensorConfig, d: Diagnosis) -> Iterator[tuple[str, str]]:
    if _is_regression(config, d):
        yield "model", "its lags settle; the lab keeps its bias right"
        yield from _fitted_lines(config)
        return
    states, count = config.states, len(config.states)
    verdict = "stable" if d.modes.stable else "not stable"
    if config.dynamics is not None:
        yield "linearised", "at the initial state and the nominal inputs"
    yield "model", f"{verdict}: {_modes(config, d.modes.eigenvalues)}"
    yield "all readings", f"see {d.seen.rank} of {count} modes: {_verdict(d.seen)}"
    yield "hidden", listed(f"({direction_words(states, row)})" for row in d.seen.hidden_directions)
    if config.labs:
        yield "online alone", f"see {d.seen_online.rank} of {count}: {_verdict(d.seen_online)}"
    if d.lab_only:
        yield "only the lab", f"sees a part of {listed(d.lab_only)}"
    has_control = config.inputs and not config.terms
    if has_control:
        verdict = "controllable" if d.reached.controllable else "stabilisable, not controllable"
        if not d.reached.stabilizable:
            unmoved = listed(involved(states, d.reached.drifting_directions))
            verdict = f"not stabilisable, as they cannot move {unmoved}"
        yield "inputs reach", f"{d.reached.rank} of {count} modes: {verdict}"
    if has_control and d.control.conditions.holds:
        yield "offset-free", f"{listed(d.control.controlled)} can be held with no offset"
    elif has_control:
        yield "offset-free", "control is not assured. " + " ".join(d.control.advice)
    errors = d.gains.eigenvalues
    yield "error modes", "there is no stationary gain" if errors is None else _modes(config, errors)


def _is_regression(config: SensorConfig, d: Diagnosis) -> bool:
    """Its bias is a random walk that only the lab sees. That is its design, and no finding."""
    return bool((config.fitted or config.terms) and d.seen.detectable and not len(config.online))


def _fitted_lines(config: SensorConfig) -> Iterator[tuple[str, str]]:
    for name, effects in input_effects(config).items():
        for effect in effects:
            yield "gain", f"{effect.name} on {name}: {effect.words(config.sample_time)}"


def _names(signals: Sequence[Signal]) -> str:
    return listed(signal.name for signal in signals)


def _verdict(seen: Observability) -> str:
    if seen.observable:
        return "observable"
    return "detectable, not observable" if seen.detectable else "not detectable"


def _modes(config: SensorConfig, modes: Complexes) -> str:
    """As time constants, slowest first."""
    words = []
    for mode in modes[(modes.imag >= 0) & (np.abs(modes) > 1e-9)]:
        rate = math.log(abs(mode)) / config.sample_time
        swing = (
            f" (period {_span(2 * np.pi / np.angle(mode) * config.sample_time)})"
            if mode.imag > 1e-7 or mode.real < 0
            else ""
        )
        if abs(abs(mode) - 1) < 1e-10:
            words.append(f"undamped{swing}" if swing else "integrating")
        else:
            words.append(f"{'growing in ' * (rate > 0)}{_span(1 / abs(rate))}{swing}")
    return listed(words, most=12) or "at once"


def _span(length: float) -> str:
    units = (("d", DAY), ("h", HOUR), ("min", MINUTE))
    unit, size = next((pair for pair in units if length >= 2 * pair[1]), ("s", SECOND))
    return f"{length / size:.3g}{unit}"
