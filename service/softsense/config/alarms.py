"""The keys that keep watch over a sensor: its gates, its alarms and its run condition."""

import math

import numpy as np

from softsense.common.errors import quoted, suggestion
from softsense.config.document import Entry, Section
from softsense.config.schema import RunCondition, Signal, periods_of
from softsense.config.signals import read_signal
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.interface import Estimator
from softsense.estimation.gating import GatedEstimator

_OWN = ("name", "tag", "column", "range", "unit", "description")
_STATISTICAL = ("outlier", "drift", "innovations_large", "not_white", "worse_than_hold_last")
_OF_FITTED = ("extrapolating", "unconfirmed", "unit_down")


def gated(estimator: Estimator, measurements: tuple[Signal, ...], R: Matrix) -> Estimator:
    gates = np.array([signal.gate for signal in measurements])
    if not np.isfinite(gates).any():
        return estimator
    patience = np.array([signal.gate_patience for signal in measurements])
    return GatedEstimator(estimator, gates, patience, R, periods_of(measurements))


def read_disabled_alarms(root: Section) -> frozenset[str]:
    keys = root.section("health", ["disable"])
    items = keys["disable"].items(20, "a list, such as [not_white]") if "disable" in keys else []
    return frozenset(item.choice(_STATISTICAL + _OF_FITTED) for item in items)


def read_run_condition(
    root: Section, sampled: list[Signal], others: list[Signal], sample_time: int
) -> RunCondition | None:
    """It watches one of the `sampled` signals, or else a signal of its own."""
    if "run_condition" not in root:
        return None
    keys = root.section("run_condition", ("signal", "above", "below", *_OWN))
    if "signal" in keys:
        for key in (key for key in _OWN if key in keys):
            keys[key].fail("cannot go with signal, which has its own. Remove one of them.")
        known, name = {signal.name: signal for signal in sampled}, keys["signal"].text()
        if name not in known:
            keys["signal"].fail(
                f"is {quoted(name)}, which is not an input or an online measurement. "
                f"{suggestion(name, known)} For another tag, give name and tag in its place."
            )
        signal = known[name]
    else:
        keys.need("name", "a word such as running; or signal, to watch an input or a measurement")
        signal = read_signal("condition", keys, sample_time, polled="opcua" in root)
        if signal.name in {other.name for other in (*sampled, *others)}:
            keys["name"].fail(f"is {signal.name}, as another signal is. To watch it, use signal.")
    above = keys.read("above", Entry.number, -math.inf if "below" in keys else 0.0)
    below = keys.read("below", Entry.number, math.inf)
    if above >= below:
        keys["below"].fail("leaves no value at which the unit runs. Make it greater than above.")
    return RunCondition(signal, above, below)
