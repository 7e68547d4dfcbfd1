"""One lab measurement of a fitted sensor: its terms, its ensemble, and how it takes a result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.fitted.caution import Ground
from softsense.estimation.fitted.ensemble import Ensemble, Learned

AGREES = 2.5  # deviations, within which a result confirms the estimate
_WARY = 2.0  # deviations, beyond which a result teaches less
_LEAN_KEPT, _LEAN_LIMIT = 0.6, 4.0
_OFFSET_MEMORY, _LONGEST_START, _ONE_MORE = 6, 20, 1.5  # lab intervals
_DOUBT, _FIRST_AFTER_START = 3, 3  # times a variance; since those errors last for several results
_SURPRISE_KEPT = 0.6
_SLIGHT = 0.25  # of an innovation's healthy variance
_HORIZONS = 4
_LARGEST = 1e100  # so that a wild result's square is finite


class LabTerm(NamedTuple):
    """An input through a dead time and a lag, both in samples."""

    input: int
    dead_time: int
    time_constant: float


def step_responses(terms: Sequence[LabTerm]) -> Matrix:
    """How far the terms have followed a step: at a few times, and at last. The grade's is 0."""
    _, dead_times, lags = np.array(terms, np.float64).reshape(-1, 3).T
    delays = np.unique(dead_times + lags)[:-1]
    times = np.append(delays[:: len(delays) // _HORIZONS + 1], math.inf)[:, None]
    followed = -np.expm1(-np.maximum(times + 1 - dead_times, 0) / np.maximum(lags, 1e-9))
    return np.column_stack([followed, np.zeros(len(times))])


@dataclass(frozen=True)
class LabModel:
    """What `identify` found."""

    terms: Sequence[LabTerm]
    ensemble: Ensemble
    learned: Learned  # from the whole history
    last_result: tuple[int, float]  # of that history: its sampling time and its value
    interval: float  # the usual one between results, in samples
    visited: Matrix  # the least and the greatest of each term, at its results

    def delays(self) -> dict[int, float]:
        """For each input: dead time plus lag, averaged over its terms by their weights' priors."""
        sizes = np.full(len(self.terms), 1e-300)
        for _, _, prior in self.ensemble.members:
            sizes[prior.columns] += prior.linear
        sources, dead_times, lags = np.array(self.terms, np.float64).reshape(-1, 3).T
        return {
            int(i): float(
                np.average((dead_times + lags)[sources == i], weights=sizes[sources == i])
            )
            for i in np.unique(sources)
        }


@dataclass(frozen=True)
class LabRules:
    """What the sensor file says of the measurement. Times are in samples."""

    noise: float  # a variance
    bounds: tuple[float, float] = (-math.inf, math.inf)
    gate: float = math.inf
    patience: int = 1
    averaged_over: int = 1
    time_std: float = 0.0
    period: float = 0.0  # at which its results wrap

    @property
    def window(self) -> int:
        """Of the terms' trailing mean. On a ramp, that of 2 time_std lies one time_std behind."""
        return self.averaged_over if self.averaged_over > 1 else round(2 * self.time_std) + 1


class Standing(NamedTuple):
    """All that a lab measurement knows between two samples."""

    learned: Learned
    ground: Ground
    age: float = 0.0  # samples since the last result that was taken
    unconfirmed: float = 0.0  # for so many more samples, unless a result agrees
    lean: float = 0.0  # the last innovations, each over its deviation, in a fading sum
    offset: float = 0.0  # see `offset_at`
    offset_variance: float = 1.0
    surprise: float = 0.0  # the last innovation that did not agree; it fades with each result
    last: float = 0.0  # the last result that was taken
    streak: float = 0.0  # results in a row beyond the gate
    innovation: float = 0.0  # the last of those

    def course(self, samples: int, resting: Flags | None, interval: float) -> tuple[Vector, Vector]:
        """Its age at each of the next samples; and for how long it is unconfirmed, if above 0."""
        steps = np.arange(float(samples))
        ends = np.full(samples, self.unconfirmed)
        if resting is not None and np.count_nonzero(resting):
            own = (steps + round(_LONGEST_START * interval)) * resting[:samples]
            ends = np.maximum(ends, np.maximum.accumulate(own))
        return self.age + steps, ends - steps

    def after(self, samples: int, resting: Flags | None, interval: float) -> "Standing":
        """`resting` starts with those samples."""
        left = self.unconfirmed - samples
        if samples and resting is not None and np.count_nonzero(resting):
            left = float(self.course(samples, resting, interval)[1][-1]) - 1
        return Standing(self.learned, self.ground, self.age + samples, max(left, 0.0), *self[4:])

    def offset_at(self, ages: Vector, interval: float) -> Vector:
        """The error that replaced inputs cause, in its own deviations, as the lab has shown it.

        It is kept apart from the bias, so that it is gone when the inputs are back.
        """
        return self.offset * np.exp(ages / (-_OFFSET_MEMORY * interval))


class Occasion(NamedTuple):
    """Of a result."""

    interval: float  # the usual one between results
    doubt: float = 0.0  # the variance that replaced inputs add
    unknown: float = 0.0  # and that which a new place adds
    is_trusted: bool = False  # no gate may set it aside


class Verdict(NamedTuple):
    innovation: float
    std: float
    healthy_std: float  # with nothing in doubt
    is_aside: bool


def estimates(
    ensemble: Ensemble, rules: LabRules, standing: Standing, X: Matrix, ages: Vector
) -> Matrix:
    """The values, their variances and their biases."""
    found = ensemble.predict(standing.learned, X, ages)
    variance = ensemble.published_variance(standing.learned, found, rules.noise)
    if 0 < standing.streak <= rules.patience:  # the result that was set aside may yet be right
        variance += min(abs(standing.innovation) / 2, ensemble.spread) ** 2
    mean = np.minimum(np.maximum(found.mean, rules.bounds[0]), rules.bounds[1])
    if standing.surprise:  # the model was wrong, and is known to be right only at that result
        variance += np.minimum(np.abs(mean - standing.last), standing.surprise) ** 2 / 4
    return np.array([mean, variance, found.bias])


def with_result(
    ensemble: Ensemble,
    rules: LabRules,
    standing: Standing,
    x: Vector,
    trailing: Vector,
    value: float,
    noise: float,
    occasion: Occasion,
) -> tuple[Standing, Verdict]:
    """Take a result at a sample with the terms `x`, whose trailing mean is `trailing`.

    A composite is a result for that mean. Otherwise, how far the estimate is from that for the
    mean tells how much an error in the sampling time would matter, and adds to the noise.

    A result teaches less while inputs are replaced, and if it is far out. Several in a row that
    lean one way move the level, and bend no gain.
    """
    learned, age, value = standing.learned, standing.age, min(max(value, -_LARGEST), _LARGEST)
    x, doubt = trailing if rules.averaged_over > 1 else x, occasion.doubt
    points = np.array([x, trailing][: 1 + (rules.window > 1)])
    found = ensemble.predict(learned, points, np.full(2, age))
    noise += float(found.mean[0] - found.mean[-1]) ** 2
    offset = float(standing.offset_at(np.array([age]), occasion.interval)[0])
    value -= offset * math.sqrt(doubt)
    e = value - min(max(float(found.mean[0]), rules.bounds[0]), rules.bounds[1])
    healthy = float(ensemble.published_variance(learned, found, rules.noise)[0]) + noise
    std = math.sqrt(healthy + doubt + occasion.unknown)
    verdict = Verdict(e, std, math.sqrt(healthy), is_aside=False)

    more = noise + doubt + occasion.unknown
    is_beyond = (
        abs(e) > rules.gate * std and ensemble.surprise(learned, found, value, more) > rules.gate
    )
    # Nothing is known of a new grade's level, so its first result cannot be a surprise.
    is_new = bool(ensemble.is_new_grade(learned, x[-1:])[0])
    judged, has_jumped = _gated(
        rules, standing, verdict, occasion, is_beyond=is_beyond and not is_new
    )
    is_aside = 0 < judged.streak <= rules.patience
    if is_new and abs(e) > _WARY * std:
        has_jumped, verdict = True, verdict._replace(std=abs(e) / _WARY)
    elif not standing.unconfirmed and doubt < healthy:
        learned = ensemble.scored(learned, found, value, members=not is_aside)
    if is_aside:
        return judged._replace(learned=learned), verdict._replace(is_aside=True)

    z, was_in_doubt = e / std, standing.offset_variance < 1
    lean = _LEAN_KEPT * standing.lean + min(max(z, -_LEAN_LIMIT + 1), _LEAN_LIMIT - 1)
    has_jumped |= abs(lean) > _LEAN_LIMIT and lean * z > 0
    has_jumped |= was_in_doubt and doubt < healthy and abs(z) > _WARY
    if not has_jumped:
        noise += healthy * (
            max(z**2 / _WARY**2 - 1, 0) + _FIRST_AFTER_START * bool(standing.unconfirmed)
        )
    kept = math.exp(-2 * age / (_OFFSET_MEMORY * occasion.interval))
    unsure = 1 - kept * (1 - standing.offset_variance)
    gain = unsure * math.sqrt(doubt) / (unsure * doubt + healthy)
    offset, unsure = offset + gain * e, unsure * (1 - gain * math.sqrt(doubt))
    if doubt < _SLIGHT * healthy:
        offset, unsure = 0.0, 1.0
    learned = ensemble.updated(
        learned, x, age, value, noise + _DOUBT * doubt, has_jumped=has_jumped
    )
    surprise = max(
        _SURPRISE_KEPT * standing.surprise, abs(e) * (e**2 > AGREES**2 * (healthy + doubt))
    )
    return judged._replace(
        learned=learned,
        age=0.0,
        lean=0.0 if has_jumped else lean,
        offset=offset,
        offset_variance=unsure,
        surprise=surprise * (surprise**2 > _SLIGHT * healthy),
        last=value,
    ), verdict


def _gated(
    rules: LabRules, standing: Standing, verdict: Verdict, occasion: Occasion, *, is_beyond: bool
) -> tuple[Standing, bool]:
    """The standing with its new streak, and whether the level has jumped.

    A result beyond the gate is set aside. The next is taken whatever it says, so that a model
    which has gone wrong cannot shut the lab out. If it is off on the same side, the level jumps.

    After a stop, any result that disagrees is set aside, until two in a row disagree alike: the
    product may still be on its way. So may an input that is in doubt, and then it takes one more.
    """
    e, last, healthy = verdict.innovation, standing.innovation, verdict.healthy_std
    is_pending, unconfirmed = 0 < standing.streak <= rules.patience, standing.unconfirmed
    repeats = is_pending and e / last > 0.5
    streak = standing.streak + 1 if is_beyond or repeats else 0
    if unconfirmed:
        reach = AGREES * math.sqrt(healthy**2 + occasion.doubt)
        repeats = is_pending and abs(e) > reach and abs(e - last) < max(reach, abs(last) / 3)
        streak = (abs(e) > reach and rules.gate < math.inf) * (1 + repeats * rules.patience)
        unconfirmed = (abs(e) > reach and not repeats) * round(_LONGEST_START * occasion.interval)
        one_more = round(_ONE_MORE * occasion.interval)
        if occasion.doubt > _SLIGHT * healthy**2 and standing.unconfirmed > one_more:
            unconfirmed = max(unconfirmed, one_more)
    if occasion.is_trusted and streak:
        streak, repeats = max(streak, rules.patience + 1), True
    standing = standing._replace(
        unconfirmed=unconfirmed, streak=streak, innovation=e * bool(streak)
    )
    return standing, repeats
