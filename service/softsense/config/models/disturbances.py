"""The `disturbances` of a sensor file."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from softsense.common.errors import quoted, suggestion
from softsense.config.document import Entry, Section
from softsense.config.models.built import BuiltModel
from softsense.config.models.matrices import Axis, read_vector
from softsense.config.models.noise import read_std
from softsense.config.schema import Signal
from softsense.config.signals import (
    LIMIT_SIGNALS,
    Declarations,
    is_automatic,
    read_duration,
    read_initial,
)
from softsense.estimation import Belief, LinearModel, add_disturbances, auto_disturbances
from softsense.estimation.core.arrays import Vector

# For `auto`, in standard deviations of a reading: at the start, and added in each sample.
_AUTO_INITIAL, AUTO_PROCESS = 10.0, 0.1
_RATE_SHARE = 0.1  # a ramp's stds for its change per sample, against those for its level


def with_disturbances(built: BuiltModel, root: Section, signals: Declarations) -> BuiltModel:
    """The plant with its disturbances as further states."""
    if "disturbances" not in root:
        return built
    if is_automatic(root):
        return _with_automatic(built, root["disturbances"], signals)
    entering: dict[str, Vector] = {}
    states, ramps, start, stds, kept = [], [], [], [], {}
    for at, declared in enumerate(signals["disturbance"]):
        keys, signal = declared.keys, declared.signal
        entering[signal.name], unit = _read_column(built, keys, signals)
        states.append(replace(signal, unit=signal.unit or unit))
        start.append(read_initial(declared))
        initial_std = read_std(keys.need("initial_std", "how large it may be at the start"))
        process_std = keys.read("process_std", read_std, 0.0)
        stds.append((initial_std, process_std))
        if "time_constant" in keys:
            kept[len(built.states) + len(states) - 1] = _read_kept(keys, signal, root)
        if keys.read("kind", lambda entry: entry.choice(["constant", "ramp"]), "") == "ramp":
            ramps.append(at)
            unit = f"{states[-1].unit or 1}/sample"
            states.append(Signal(role="disturbance", name=f"{signal.name}_rate", unit=unit))
            start.append(0.0)
            initial_std = keys.read("rate_initial_std", read_std, _RATE_SHARE * initial_std)
            stds.append(
                (initial_std, keys.read("rate_process_std", read_std, _RATE_SHARE * process_std))
            )
        for key in (
            () if at in ramps else {"rate_initial_std", "rate_process_std"} & {*keys.entries}
        ):
            keys[key].fail("is for ramps. Remove it, or add kind: ramp.")
    if not entering:
        return built
    own, (n, m) = built.model, built.model.B.shape
    inputs, pushes, readings = np.split(np.transpose([*entering.values()]), [m, m + n])
    Bs = own.B @ inputs + (0 if built.push is None else built.push @ pushes)
    Cs = own.D @ inputs + readings
    initial, process = np.square(stds).T
    model = add_disturbances(built.model, Bs=Bs, Cs=Cs, Q=np.diag(process), ramps=ramps)
    if kept:
        A = model.A.copy()
        A[list(kept), list(kept)] = list(kept.values())
        model = LinearModel(**vars(model) | {"A": A})
    return replace(_extended(built, model, states, np.array(start), initial), entering=entering)


def _read_kept(keys: Section, signal: Signal, root: Section) -> float:
    """How much of a fading disturbance is left after a sample."""
    entry = keys["time_constant"]
    if signal.nominal or keys.read("kind", Entry.text, "").lower() == "ramp":
        entry.fail("is for a disturbance that fades to 0. Remove it, or else kind and nominal.")
    if not (time_constant := read_duration(entry)):
        entry.fail("is 0. Give the time in which the disturbance fades to 37 %, such as 2h.")
    return math.exp(-read_duration(root["sample_time"]) / time_constant)


def _read_column(built: BuiltModel, keys: Section, signals: Declarations) -> tuple[Vector, str]:
    """A column of `BuiltModel.entering`, and the unit that it implies."""
    inputs, measurements = ([d.signal for d in signals[role]] for role in ("input", "measurement"))
    places = [*inputs, *built.states, *measurements]
    column, m, n = np.zeros(len(places)), len(inputs), len(built.states)
    if "Bs" in keys or "Cs" in keys:
        if "acts_on" in keys:
            keys["acts_on"].fail("cannot go with the columns Bs and Cs. Keep one or the other.")
        if "Bs" in keys:
            if built.push is None:
                keys["Bs"].fail("needs states of your own. Use acts_on, or Cs alone.")
            column[m : m + n] = read_vector(keys["Bs"], Axis.of("state", signals["state"]))
        if "Cs" in keys:
            column[m + n :] = read_vector(
                keys["Cs"], Axis.of("measurement", signals["measurement"])
            )
        return column, ""

    entry = keys.need("acts_on", "the input, state or measurement that it is added to")
    targets = {s.name: at for at, s in enumerate(places) if s.role != "state" or signals["state"]}
    if (name := entry.text()) not in targets:
        entry.fail(
            f"is {quoted(name)}, which is no input, state or measurement. "
            + suggestion(name, targets)
        )
    column[targets[name]], target = 1, places[targets[name]]
    if built.terms is not None and target.role != "measurement":
        entry.fail(f"is {name}, but in a regression a disturbance must act on a measurement.")
    return column, "" if target.role == "state" else target.unit


def _with_automatic(built: BuiltModel, entry: Entry, signals: Declarations) -> BuiltModel:
    keys = Section(entry, {}) if entry.is_scalar else entry.section(("type", "process_std"))
    word = entry if entry.is_scalar else keys.need("type", "the word auto")
    if word.text().lower() != "auto":
        word.fail(f"is {quoted(word.text())}, but must be a list, or the word auto.")
    if built.terms is not None:
        entry.fail("cannot be auto in a regression. List a bias that acts_on each measurement.")
    measurements = [declared.signal for declared in signals["measurement"]]
    labs = [at for at, signal in enumerate(measurements) if signal.lab]
    labs = [at for at in labs if built.model.C[at].any()]  # else there is no state for it to move
    columns = auto_disturbances(built.model, built.initial.std, labs)
    count = columns.Bs.shape[1]
    stds = [AUTO_PROCESS] * count
    if "process_std" in keys:
        stds = [read_std(item) for item in keys["process_std"].items(LIMIT_SIGNALS)]
        names = [f"disturbance_{at + 1}" for at in range(count)]
        Axis("disturbance", names).check(keys["process_std"], len(stds), "number")
    model = add_disturbances(built.model, Bs=columns.Bs, Cs=columns.Cs, Q=np.diag(np.square(stds)))
    states = [Signal(role="disturbance", name=f"disturbance_{at + 1}") for at in range(count)]
    unmoved = np.zeros(sum(built.model.B.shape))
    entering = {s.name: np.append(unmoved, Cs) for s, Cs in zip(states, columns.Cs.T, strict=True)}
    extended = _extended(built, model, states, np.zeros(count), np.full(count, _AUTO_INITIAL**2))
    return replace(extended, entering=entering)


def _extended(
    built: BuiltModel, model: LinearModel, states: list[Signal], start: Vector, variance: Vector
) -> BuiltModel:
    x, P = np.concatenate([built.initial.x, start]), block_diag(built.initial.P, np.diag(variance))
    return BuiltModel(model, (*built.states, *states), Belief(x, P), None, terms=built.terms)
