"""The `disturbances` of a sensor file."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from softsense.config.document import Entry, Section
from softsense.config.errors import quoted, suggestion
from softsense.config.matrices import Axis, read_vector
from softsense.config.noise import read_std
from softsense.config.schema import Signal
from softsense.config.signals import Declarations, Declared
from softsense.estimation import Belief, LinearModel, add_disturbances, auto_disturbances
from softsense.estimation.arrays import Matrix, Vector

# For `auto`, in standard deviations of a reading: at the start, and added in each sample.
_AUTO_INITIAL, _AUTO_PROCESS = 10.0, 0.1
_RATE_SHARE = 0.1  # a ramp's figures for its change per sample, against those for its level


@dataclass(frozen=True)
class Plant:
    """A discrete model in deviations from nominal, with its states in absolute values."""

    model: LinearModel
    states: tuple[Signal, ...]
    initial: Belief
    push: (
        Matrix | None
    )  # the effect in one sample of a push on each state; None if they are generated


def with_disturbances(plant: Plant, root: Section, signals: Declarations) -> Plant:
    """The plant with its disturbances as further states."""
    if "disturbances" not in root:
        return plant
    if root["disturbances"].is_scalar:
        return _with_automatic(plant, root["disturbances"], signals)
    columns, states, ramps, start, stds = [], [], [], [], []
    for at, declared in enumerate(signals["disturbance"]):
        keys, signal = declared.keys, declared.signal
        Bs, Cs, unit = _read_columns(plant, keys, signals)
        columns.append(np.concatenate([Bs, Cs]))
        states.append(replace(signal, unit=signal.unit or unit))
        start.append(keys.read("initial", Entry.number, signal.nominal))
        initial_std = read_std(keys.need("initial_std", "how large it may be at the start"))
        process_std = keys.read("process_std", read_std, 0.0)
        stds.append((initial_std, process_std))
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
    if not columns:
        return plant
    Bs, Cs = np.split(np.transpose(columns), [len(plant.states)])
    initial, process = np.square(stds).T
    model = add_disturbances(plant.model, Bs=Bs, Cs=Cs, Q=np.diag(process), ramps=ramps)
    return _extended(plant, model, states, np.array(start), initial)


def _read_columns(plant: Plant, keys: Section, signals: Declarations) -> tuple[Vector, Vector, str]:
    """How a disturbance enters the states and the measurements, and the unit that this implies."""
    model, measurements = plant.model, signals["measurement"]
    Bs, Cs = np.zeros(len(model.A)), np.zeros(len(model.C))
    if "Bs" in keys or "Cs" in keys:
        if "acts_on" in keys:
            keys["acts_on"].fail("cannot go with the columns Bs and Cs. Keep one or the other.")
        if "Bs" in keys:
            if plant.push is None:
                keys["Bs"].fail("needs states of your own. Use acts_on, or Cs alone.")
            Bs = plant.push @ read_vector(keys["Bs"], Axis.of("state", signals["state"]))
        if "Cs" in keys:
            Cs = read_vector(keys["Cs"], Axis.of("measurement", measurements))
        return Bs, Cs, ""

    entry = keys.need("acts_on", "the input, state or measurement that it is added to")
    targets: dict[str, tuple[int, Declared]] = {
        declared.signal.name: (at, declared)
        for role in (signals["input"], signals["state"], measurements)
        for at, declared in enumerate(role)
    }
    if (name := entry.text()) not in targets:
        entry.fail(
            f"is {quoted(name)}, which is no input, state or measurement. "
            + suggestion(name, targets)
        )
    at, signal = targets[name][0], targets[name][1].signal
    if signal.role == "input":
        return model.B[:, at], model.D[:, at], signal.unit
    if signal.role == "state" and plant.push is not None:
        return plant.push[:, at], Cs, ""
    return Bs, np.eye(len(Cs))[at], signal.unit


def _with_automatic(plant: Plant, entry: Entry, signals: Declarations) -> Plant:
    if entry.text().lower() != "auto":
        entry.fail(f"is {quoted(entry.text())}, but must be a list, or the word auto.")
    measurements = [declared.signal for declared in signals["measurement"]]
    labs = [at for at, signal in enumerate(measurements) if signal.lab]
    labs = [at for at in labs if plant.model.C[at].any()]  # else there is no state for it to move
    columns = auto_disturbances(plant.model, plant.initial.std, labs)
    count = columns.Bs.shape[1]
    model = add_disturbances(
        plant.model, Bs=columns.Bs, Cs=columns.Cs, Q=_AUTO_PROCESS**2 * np.eye(count)
    )
    states = [Signal(role="disturbance", name=f"disturbance_{at + 1}") for at in range(count)]
    return _extended(plant, model, states, np.zeros(count), np.full(count, _AUTO_INITIAL**2))


def _extended(
    plant: Plant, model: LinearModel, states: list[Signal], start: Vector, variance: Vector
) -> Plant:
    x, P = np.concatenate([plant.initial.x, start]), block_diag(plant.initial.P, np.diag(variance))
    return Plant(model, (*plant.states, *states), Belief(x, P), None)
