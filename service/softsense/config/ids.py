"""The ids by which a change of a sensor file is known.

Journals store some of them. So a new setting enters a digest only where it is used, and an old
file keeps its ids.
"""

import hashlib
import math
from dataclasses import astuple, fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from softsense.config.schema import SensorConfig


def digest(*parts: object) -> str:
    """A short, stable id for plain Python values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def of_model(config: "SensorConfig") -> str:
    names = [(signal.role, signal.name, signal.lab) for signal in config.inputs + config.estimated]
    matrices = [getattr(config.model, each.name).tolist() for each in fields(config.model)]
    formulas = [(s.name, s.formula) for s in config.inputs if s.formula]
    models = [(s.onnx.digest, s.onnx.output) for s in config.inputs if s.onnx]
    more = [(s.name, s.dead_time, s.wraps_at) for s in config.inputs + config.measurements]
    parts = *formulas, *models, *(each for each in more if any(each[1:]))
    return digest(config.sample_time, names, matrices, config.fingerprint, *parts)


def of_basis(config: "SensorConfig") -> str:
    nominals = [signal.nominal for signal in config.measurements + config.outputs]
    if config.fitted:
        return digest(config.fingerprint, [s.name for s in config.inputs + config.measurements])
    return digest(config.fingerprint, nominals) if config.terms else ""


def of_checkpoints(config: "SensorConfig", *, is_pushed: bool) -> str:
    screening = [
        (s.nominal, s.range, s.hold, s.max_hold) for s in config.inputs + config.measurements
    ]
    bounds = (
        [signal.bounds for signal in config.states],
        config.choice.type != "kalman" and config.form,
    )
    start = config.initial.x.tolist(), config.initial.P.tolist()
    watch: list[object] = [
        (s.name, s.gate, s.gate_patience) for s in config.measurements if s.gate < math.inf
    ]
    watch += [(s.name, s.frozen_after) for s in config.measurements if s.frozen_after]
    if when := config.run_condition:
        watch.append((when.signal.name, when.signal.range, when.above, when.below))
    if config.fitted:
        watch += [config.finds_stops, *((s.gate, s.frozen_after) for s in config.inputs)]
        watch += [(s.bounds, s.averaged_over, s.time_std) for s in config.measurements]
    choice = astuple(config.choice)
    return digest(config.model_id, start, bounds, choice, screening, is_pushed, *watch)


def of_alarms(config: "SensorConfig") -> str:
    limits = [
        (s.frozen_after, s.overdue_after, s.max_std) for s in config.screened + config.estimated
    ]
    return digest(limits, sorted(config.disabled_alarms))
