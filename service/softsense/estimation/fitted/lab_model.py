"""One lab measurement of a fitted sensor: its terms, its ensemble, and how it takes a result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.fitted.ensemble import Ensemble, Learned

_LARGEST = 1e100  # so that a wild result's square is finite


class LabTerm(NamedTuple):
    """An input through a dead time and a lag, both in samples."""

    input: int
    dead_time: int
    time_constant: float


@dataclass(frozen=True)
class LabModel:
    """What `identify` found."""

    terms: Sequence[LabTerm]
    ensemble: Ensemble
    learned: Learned  # from the whole history
    last_result: tuple[int, float]  # of that history: its sampling time and its value
    interval: float  # the usual one between results, in samples


@dataclass(frozen=True)
class LabRules:
    """What the sensor file says of the measurement. Times are in samples."""

    noise: float  # a variance
    bounds: tuple[float, float] = (-math.inf, math.inf)
    gate: float = math.inf
    patience: int = 1
    averaged_over: int = 1
    time_std: float = 0.0

    @property
    def window(self) -> int:
        """Of the terms' trailing mean. On a ramp, that of 2 time_std lies one time_std behind."""
        return self.averaged_over if self.averaged_over > 1 else round(2 * self.time_std) + 1


class Standing(NamedTuple):
    """All that a lab measurement knows between two samples."""

    learned: Learned
    age: float = 0.0  # samples since the last result that was taken
    streak: float = 0.0  # results in a row beyond the gate
    innovation: float = 0.0  # the last of those


class Verdict(NamedTuple):
    innovation: float
    std: float
    is_aside: bool


def estimates(
    ensemble: Ensemble, rules: LabRules, standing: Standing, X: Matrix, ages: Vector
) -> tuple[Vector, Vector, Vector]:
    """The values, their variances and their biases."""
    found = ensemble.predict(standing.learned, X, ages)
    variance = ensemble.published_variance(standing.learned, found, rules.noise)
    if 0 < standing.streak <= rules.patience:  # the result that was set aside may yet be right
        variance += min(abs(standing.innovation) / 2, ensemble.spread) ** 2
    return (
        np.minimum(np.maximum(found.mean, rules.bounds[0]), rules.bounds[1]),
        variance,
        found.bias,
    )


def with_result(
    ensemble: Ensemble,
    rules: LabRules,
    standing: Standing,
    x: Vector,
    trailing: Vector,
    value: float,
    noise: float,
    *,
    is_trusted: bool = False,
) -> tuple[Standing, Verdict]:
    """Take a result at a sample with the terms `x`, whose trailing mean is `trailing`.

    A composite is a result for that mean. Otherwise, how far the estimate is from that for the
    mean tells how much an error in the sampling time would matter, and adds to the noise.

    A result beyond the gate is set aside. The next is taken whatever it says, so that a model
    which has gone wrong cannot shut the lab out. If it is off on the same side, the level jumps.
    """
    learned, age, value = standing.learned, standing.age, min(max(value, -_LARGEST), _LARGEST)
    x = trailing if rules.averaged_over > 1 else x
    found = ensemble.predict(
        learned, np.array([x, trailing][: 1 + (rules.window > 1)]), np.full(2, age)
    )
    noise += float(found.mean[0] - found.mean[-1]) ** 2
    e = value - min(max(float(found.mean[0]), rules.bounds[0]), rules.bounds[1])
    std = math.sqrt(ensemble.published_variance(learned, found, rules.noise)[0] + noise)

    is_pending = 0 < standing.streak <= rules.patience
    agrees = is_pending and e / standing.innovation > 0.5
    is_beyond = (
        abs(e) > rules.gate * std and ensemble.surprise(learned, found, value, noise) > rules.gate
    )
    streak = standing.streak + 1 if is_beyond or agrees else 0
    if is_trusted and streak:
        streak, agrees = max(streak, rules.patience + 1), True
    is_aside = 0 < streak <= rules.patience
    learned = ensemble.scored(learned, found, value, members=not is_aside)
    if not is_aside:
        learned, age = ensemble.updated(learned, x, age, value, noise, has_jumped=agrees), 0.0
    return Standing(learned, age, streak, e if streak else 0.0), Verdict(e, std, is_aside)
