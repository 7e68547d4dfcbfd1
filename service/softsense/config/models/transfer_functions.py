"""The `transfer_functions` model type."""

import numpy as np

from softsense.common.errors import quoted, suggestion
from softsense.config.document import Entry, Section
from softsense.config.models.built import BuiltModel
from softsense.config.models.noise import read_reading_noise, read_std
from softsense.config.schema import Signal
from softsense.config.signals import LIMIT_SIGNALS, Declarations
from softsense.estimation import Belief, LinearModel, ModelError, TransferFunction, realize

_PATH_KEYS = (
    "from", "to", "gain", "time_constants", "lead", "dead_time", "integrating",
    "initial_std", "process_std",
)  # fmt: skip
_UNKNOWN_LEVEL = 100.0  # an integrator's initial_std, in standard deviations of its reading


def read_transfer_functions(root: Section, signals: Declarations, sample_time: float) -> BuiltModel:
    """`sample_time` is in the model's time unit."""
    keys = root["model"].section(("type", "time_unit", "paths"))
    if signals["state"]:
        root["states"].fail("cannot go with transfer_functions, which makes its own. Remove them.")
    inputs = [declared.signal for declared in signals["input"]]
    targets = [declared.signal for declared in signals["measurement"] + signals["output"]]
    p, entry = len(signals["measurement"]), keys.need("paths", "a list of {from, to, gain, ...}")
    paths = [item.section(_PATH_KEYS) for item in entry.items(LIMIT_SIGNALS)]
    functions = [_read_path(path, inputs, targets) for path in paths]
    try:
        found = realize(functions, sample_time, inputs=len(inputs), outputs=len(targets))
    except ModelError as error:
        entry.fail(error.problem)
    for path, f in zip(paths, functions, strict=True):
        if f.output >= p and found.D[f.output, f.input]:
            path.entry.fail(
                f"makes the output {targets[f.output].name} follow its input at once, which only "
                "a measurement can. Add a time constant or a dead time."
            )
    R = read_reading_noise(root, signals, sample_time)

    states: list[Signal] = []
    place = {state: at for at, state in enumerate(found.states)}
    stds = np.zeros((len(place), 2))  # initial, and process
    for kind, index, which in found.states:
        if kind == "past":
            source = inputs[index]
            name, unit, nominal = f"{source.name}_ago_{which}", source.unit, source.nominal
        elif kind == "integral":
            name, unit, nominal = f"{targets[index].name}_integral", targets[index].unit, 0.0
        else:
            f = functions[index]
            stem = f"{targets[f.output].name}_from_{inputs[f.input].name}_"
            name = f"{stem}{sum(state.name.startswith(stem) for state in states) + 1}"
            unit, nominal = "" if f.integrating else targets[f.output].unit, 0.0
        states.append(Signal(role="state", name=name, unit=unit, nominal=nominal))
    for at, (path, f) in enumerate(zip(paths, functions, strict=True)):
        last = (
            ("integral", f.output, 0) if f.integrating else ("lag", at, len(f.time_constants) - 1)
        )
        unknown = f.integrating and f.output < p
        level = _UNKNOWN_LEVEL * np.sqrt(R[f.output, f.output]) if unknown else 0.0
        given = path.read("initial_std", read_std, level), path.read("process_std", read_std, 0.0)
        if last in place:
            stds[place[last]] = np.maximum(stds[place[last]], given)
        elif any(given):
            path.entry.fail("has no lag that could be uncertain. Use a disturbance for its noise.")

    P0, Q = (np.diag(column**2) for column in stds.T)
    model = LinearModel(A=found.A, B=found.B, C=found.C[:p], D=found.D[:p], H=found.C[p:], Q=Q, R=R)
    return BuiltModel(model, tuple(states), Belief([state.nominal for state in states], P0), None)


def _read_path(keys: Section, inputs: list[Signal], targets: list[Signal]) -> TransferFunction:
    try:
        return TransferFunction(
            input=find_signal(keys, "from", inputs, "an input"),
            output=find_signal(keys, "to", targets, "a measurement or an output"),
            gain=keys.need("gain", "the final change for a unit step").number(),
            time_constants=keys.read("time_constants", read_times, []),
            leads=keys.read("lead", read_times, []),
            dead_time=keys.read("dead_time", Entry.number, 0.0),
            integrating=keys.read("integrating", Entry.flag, False),
        )
    except ModelError as error:
        if error.matrix == "leads":
            keys["lead"].fail("has more leads than the path has lags. Add a time constant.")
        keys[error.matrix].fail(error.problem)


def find_signal(keys: Section, key: str, signals: list[Signal], kind: str) -> int:
    names, name = [signal.name for signal in signals], keys.need(key, f"the name of {kind}").text()
    if name not in names:
        keys[key].fail(f"is {quoted(name)}, which is not {kind}. {suggestion(name, names)}")
    return names.index(name)


def read_times(entry: Entry) -> list[float]:
    """One number or a list. A zero is a factor of 1."""
    items = [entry] if entry.is_scalar else entry.items(LIMIT_SIGNALS)
    return [number for item in items if (number := item.number())]
