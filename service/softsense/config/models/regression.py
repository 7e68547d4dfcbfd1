"""The `regression` model type."""

import numpy as np

from softsense.common.errors import counted, quoted
from softsense.config.document import Entry, Section
from softsense.config.models.built import BuiltModel
from softsense.config.models.noise import read_reading_noise, read_std
from softsense.config.models.transfer_functions import find_signal, read_times
from softsense.config.schema import Signal
from softsense.config.signals import LIMIT_SIGNALS, Declarations
from softsense.estimation import Belief, LinearModel
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.models.regression_terms import LIMIT_DEAD_TIME, Term, Terms

_LIMIT_LAG, _LIMIT_LAGS = 1e6, 10  # samples; and for one term
_KEYS = ("type", "time_unit", "terms", "shared_doubt", "drift_time")
_TERM_KEYS = (
    "name", "from", "to", "weight", "time_constants", "dead_time", "initial_std", "process_std",
)  # fmt: skip


def read_regression(root: Section, signals: Declarations, sample_time: float) -> BuiltModel:
    """`sample_time` is in the model's time unit. The weights' columns of C and H are left zero."""
    keys = root["model"].section(_KEYS)
    if signals["state"]:
        root["states"].fail(
            "cannot go with a regression, whose states are its weights. Remove them."
        )
    if "disturbances" not in root or not (root["disturbances"].is_scalar or signals["disturbance"]):
        root["model"].fail(
            "is a regression, which needs a bias. Under disturbances, add one that acts_on the "
            "measurement, with an initial_std and a process_std."
        )
    for declared in signals["input"]:
        if declared.signal.hold == "previous":
            declared.keys["hold"].fail("has no meaning in a regression. Remove it.")
    inputs = [declared.signal for declared in signals["input"]]
    targets = [declared.signal for declared in signals["measurement"] + signals["output"]]
    items = keys.read("terms", lambda entry: entry.items(LIMIT_SIGNALS), list[Entry]())
    sections = [item.section(_TERM_KEYS) for item in items]
    terms = [_read_term(section, inputs, targets, sample_time) for section in sections]
    states: list[Signal] = []
    for section, term in zip(sections, terms, strict=True):
        states.append(_weight_signal(section, inputs[term.input], targets[term.row], states))

    initial, process = (
        np.array([section.read(key, read_std, 0.0) for section in sections])
        for key in ("initial_std", "process_std")
    )
    shared = _read_covariance_root(keys, states)
    P0, Q = np.diag(initial**2) + shared @ shared.T, np.diag(process**2)
    if "drift_time" in keys:
        if not keys["drift_time"].number() >= sample_time:
            keys["drift_time"].fail("must be at least one sample time, in the model's time_unit.")
        Q = Q + P0 * sample_time / keys["drift_time"].number()
    n, p = len(terms), len(signals["measurement"])
    model = LinearModel(
        A=np.eye(n),
        B=np.zeros((n, len(inputs))),
        C=np.zeros((p, n)),
        H=np.zeros((len(targets) - p, n)),
        Q=Q,
        R=read_reading_noise(root, signals, sample_time),
    )
    weights = [section.read("weight", Entry.number, 0.0) for section in sections]
    found = Terms(terms, np.array([signal.nominal for signal in inputs]))
    return BuiltModel(model, tuple(states), Belief(weights, P0), None, terms=found)


def _read_term(keys: Section, inputs: list[Signal], targets: list[Signal], step: float) -> Term:
    if "weight" not in keys:
        keys.need("initial_std", "how large the weight may be; or else give the weight")
    lags = [lag / step for lag in keys.read("time_constants", read_times, list[float]())]
    if len(lags) > _LIMIT_LAGS or not all(0 < lag <= _LIMIT_LAG for lag in lags):
        keys["time_constants"].fail(
            f"must be at most {_LIMIT_LAGS} times, from 0 to {_LIMIT_LAG:,.0f} samples each."
        )
    dead_time = keys.read("dead_time", Entry.number, 0.0) / step
    if not 0 <= dead_time <= LIMIT_DEAD_TIME:
        keys["dead_time"].fail(
            f"is {dead_time:,.6g} samples, but must be from 0 to {LIMIT_DEAD_TIME:,}. "
            "Check time_unit, or lengthen sample_time."
        )
    is_only = len(targets) == 1 and "to" not in keys
    return Term(
        find_signal(keys, "from", inputs, "an input"),
        0 if is_only else find_signal(keys, "to", targets, "a measurement or an output"),
        tuple(lags),
        round(dead_time, 9),
    )


def _weight_signal(keys: Section, source: Signal, target: Signal, earlier: list[Signal]) -> Signal:
    stem, names = f"{target.name}_from_{source.name}_", [state.name for state in earlier]
    name = keys.read("name", Entry.text, f"{stem}{sum(n.startswith(stem) for n in names) + 1}")
    if not name.isidentifier() or name in names:
        keys.entries.get("name", keys.entry).fail(
            f"names its weight {quoted(name)}. Set name to an identifier that no other term has."
        )
    unit = f"({target.unit})/({source.unit})" if target.unit and source.unit else ""
    return Signal(role="state", name=name, unit=unit)


def _read_covariance_root(keys: Section, states: list[Signal]) -> Matrix:
    """Each weight's error, as a sum of independent errors of deviation 1 that the weights share."""
    names = [state.name for state in states]
    rows = {
        name: [cell.number() for cell in entry.items(LIMIT_SIGNALS, "a list of numbers")]
        for name, entry in keys.section("shared_doubt", names).entries.items()
    }
    root = np.zeros((len(names), max(map(len, rows.values()), default=0)))
    for name, row in rows.items():
        root[names.index(name), : len(row)] = row
    return root


def describe_terms(terms: Terms) -> str:
    inputs = len({term.input for term in terms.each})
    return f"{counted(len(terms.each), 'weight')} on {counted(inputs, 'input')}"
