"""Lab results: what makes one valid, and the ordered set of those that count."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from softsense.common.errors import InputError, quoted, suggestion
from softsense.config.ids import digest
from softsense.config.schema import SensorConfig
from softsense.estimation.core.interface import NO_LAB, LabValues
from softsense.sensor.grid import Grid

# What was decided when a result came in or was last changed. It is stored, since it depends on
# how late the result was; whether one that counts is applied or pending follows from the samples.
Standing: TypeAlias = Literal["counts", "too_old", "withdrawn"]
Status: TypeAlias = Literal["applied", "pending", "too_old", "withdrawn", "unused", "set_aside"]
# Why the engine passed over one that counts: the unit was down, or it is beyond the gate.
Verdict: TypeAlias = Literal["unused", "set_aside"]


@dataclass(frozen=True, slots=True)
class LabResult:
    id: str
    measurement: str
    value: float
    sampled_at: int
    std: float | None = None  # in place of the measurement's own
    overrule_gate: bool = False


def derived_id(measurement: str, value: float, sampled_at: int) -> str:
    """The id of a result that came with none, so that a repeat of it counts once."""
    return digest(measurement, value + 0.0, sampled_at)


def is_usable(config: SensorConfig, result: LabResult) -> bool:
    """Whether the sensor file, which may have changed since it came, takes this result."""
    if result.measurement not in config.labs:
        return False
    low, high = config.measurements[config.labs[result.measurement]].range
    return math.isfinite(result.value) and low <= result.value <= high


def is_fit_id(id: str) -> bool:
    """Clients fold . and .. out of a URL, so a result with such an id could never be corrected."""
    return len(id) <= 200 and id.isprintable() and not {*id.split("/")} & {"", ".", ".."}


def check_measurement(config: SensorConfig, name: str) -> None:
    if name not in config.labs:
        raise InputError(
            f"{quoted(name)} is not a lab measurement of {config.name}. "
            + suggestion(name, config.labs)
        )


def check_result(config: SensorConfig, result: LabResult) -> None:
    """Raise `InputError` unless the sensor can take this result."""
    check_measurement(config, result.measurement)
    low, high = config.measurements[config.labs[result.measurement]].range
    if not is_usable(config, result):
        raise InputError(
            f"{result.value:g} is outside the range of {result.measurement}, {low:g} to {high:g}. "
            "Check the value and its unit."
        )


def _order(result: LabResult) -> tuple[int, str, float, str]:
    return result.sampled_at, result.measurement, result.value, result.id


@dataclass(frozen=True, slots=True)
class CountingResults:
    """Results in an order that does not depend on their arrival, so neither does the rounding."""

    results: Sequence[LabResult] = ()

    @classmethod
    def of(cls, results: Iterable[LabResult]) -> "CountingResults":
        return cls(sorted(results, key=_order))

    def changed(self, remove: LabResult | None, add: LabResult | None) -> "CountingResults":
        results = list(self.results)
        if remove is not None:
            at = bisect_left(results, _order(remove), key=_order)
            if results[at : at + 1] == [remove]:
                del results[at]
        if add is not None:
            insort(results, add, key=_order)
        return CountingResults(results)

    def between(self, grid: Grid, first: int, stop: int | None) -> Sequence[LabResult]:
        """Those that belong to samples `first` up to `stop`."""
        start = self._position(grid.first_time(first))
        return self.results[start : None if stop is None else self._position(grid.first_time(stop))]

    def values(self, config: SensorConfig, grid: Grid, first: int, stop: int) -> LabValues:
        """As an estimator takes them, for a block that starts at sample `first`."""
        return lab_values(config, grid, self.between(grid, first, stop), first)

    def _position(self, time: int) -> int:
        return bisect_left(self.results, time, key=lambda result: result.sampled_at)


def lab_values(
    config: SensorConfig, grid: Grid, results: Sequence[LabResult], first: int
) -> LabValues:
    if not results:
        return NO_LAB
    return LabValues(
        row=np.array([grid.nearest(r.sampled_at) - first for r in results], dtype=np.int64),
        measurement=np.array([config.labs[r.measurement] for r in results], dtype=np.int64),
        value=np.array([r.value for r in results], dtype=np.float64),
        variance=np.array([variance_of(config, r) for r in results], dtype=np.float64),
        trusted=np.array([r.overrule_gate for r in results], dtype=np.bool_),
        time=np.array([r.sampled_at for r in results], dtype=np.int64),
    )


def variance_of(config: SensorConfig, result: LabResult) -> float:
    at = config.labs[result.measurement]
    return float(config.model.R[at, at]) if result.std is None else result.std**2
