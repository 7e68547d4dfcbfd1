"""Several models of one lab measurement, each weighted by how well it has done lately.

They run from the richest, a curved Gaussian process, down to holding the last result. With E for a
member's discounted mean squared error, and v for its variance here over its usual one:

    weight ~ E^-3 / max(v, 1)
    mean = sum weight m,    variance = calibration x sum weight (its variance + (m - mean)^2)

So a member that has gone wrong, or that is far from what it knows, gives way to a simpler one.
The calibration is the discounted mean of the squared innovations over their variances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.fitted import gaussian_process as gp
from softsense.estimation.fitted.gaussian_process import Posterior, Prior
from softsense.estimation.fitted.transforms import Transform, inverse

RECENT, LASTING, USUAL = range(3)  # the rows of `Learned.scores`
_MEMORIES = np.array([[20.0], [200.0], [20.0]])  # results
_LASTING_SHARE, _POWER = 0.3, 3
_MOST_BEHIND = 16  # times the best score, so that an old failure does not bar a member for long
_CALIBRATION_MEMORY, _LEAST_CALIBRATION = 40, 0.5
_CLIP = 3.0  # deviations; a larger error counts as this in the scores and the calibration
_COUNTS = 0.2  # of the greatest weight
_UNKNOWN_LEVEL = 0.25  # at a start, of the variance of the history's results


class Member(NamedTuple):
    name: str
    transform: Transform
    prior: Prior


class Learned(NamedTuple):
    posteriors: tuple[Posterior, ...]
    scores: Matrix  # for each member: two mean squared errors, and its usual variance
    scored: float  # of the results in those
    calibration: float


class Prediction(NamedTuple):
    """For each row, in the result's own unit."""

    mean: Vector
    variance: Vector  # these two are not calibrated
    noise: Vector
    bias: Vector  # the part of the mean that no input explains
    weights: Matrix  # these three have a row for each member
    means: Matrix
    variances: Matrix  # on its transformed scale, with the noise


@dataclass(frozen=True)
class Ensemble:
    members: Sequence[Member]
    signs: Matrix  # a row for each sum of terms whose weights must not be negative
    noise: float  # the variance of a result at the usual level
    spread: float  # the standard deviation of the history's results

    def before_any(self) -> Learned:
        posteriors = tuple(Posterior.before_any(member.prior) for member in self.members)
        return Learned(posteriors, np.ones((3, len(posteriors))), 0.0, 1.0)

    def resumed(self, learned: Learned) -> Learned:
        """After an unknown time, in which the level may have moved."""
        posteriors = []
        for (_, _, prior), posterior in zip(self.members, learned.posteriors, strict=True):
            only_upset = prior._replace(linear_time=math.inf, curved_time=math.inf, walk=0.0)
            faded = gp.aged(only_upset, posterior, 20 * prior.upset_time)
            posteriors.append(faded.loosened(prior, _UNKNOWN_LEVEL))
        return learned._replace(posteriors=tuple(posteriors))

    def predict(self, learned: Learned, X: Matrix, ages: Vector) -> Prediction:
        """A row of X has the standardised terms, and then the grade."""
        moments = np.empty((len(self.members), 5, len(X)))
        for (_, transform, prior), posterior, out in zip(
            self.members, learned.posteriors, moments, strict=True
        ):
            found = steady = gp.predict(prior, posterior, X, ages)
            if len(self.signs):  # or such an input could move the mean through the weights
                steady = gp.predict(prior, posterior, X * self._unsigned, ages)
            _moments(transform, prior.noise, prior.upset, found, steady[1], out)
        mixed, weights = _mixture(moments, learned.scores)
        return Prediction(*mixed, weights, moments[:, 0], moments[:, 4])  # type: ignore[call-arg]

    def is_new_grade(self, learned: Learned, grades: Vector) -> Flags:
        """The member with no inputs has one centre for each grade that has had a result."""
        for (_, _, prior), posterior in zip(self.members, learned.posteriors, strict=True):
            if prior.grade_offset and not len(prior.columns):
                return np.asarray((grades[:, None] != posterior.centres[:, -1]).all(axis=1))
        return np.zeros(len(grades), np.bool_)

    def published_variance(self, learned: Learned, found: Prediction, noise: float) -> Vector:
        """Of the truth. What a result here strays beyond the usual `noise` counts as unknown."""
        more = np.maximum(learned.calibration * found.noise - noise, 0)
        return np.maximum(learned.calibration * found.variance + more, 0.01 * noise)

    def surprise(self, learned: Learned, found: Prediction, y: float, noise: float) -> float:
        """In deviations, for the member that is least surprised among those that count.

        Each judges on its own scale: a doubling may be ordinary on a logarithmic one.
        """
        least, weights = math.inf, found.weights[:, 0]
        for at in np.flatnonzero(weights >= _COUNTS * weights.max()).tolist():
            transform, both = self.members[at].transform, np.array([y, found.means[at, 0]])
            more = max(noise - self.noise, 0) * transform.derivative(both)[1] ** 2
            std = math.sqrt(found.variances[at, 0] * max(learned.calibration, 1) + more)
            least = min(least, float(np.ptp(transform.forward(both))) / std)
        return least

    def scored(self, learned: Learned, found: Prediction, y: float, *, members: bool) -> Learned:
        """With a result's errors in the calibration; and if `members`, in their scores too."""
        variance = float(found.variance[0] + found.noise[0])
        most = _CLIP * math.sqrt(variance * learned.calibration)
        ratio = min(abs(y - float(found.mean[0])), most) ** 2 / variance
        calibration = learned.calibration + (ratio - learned.calibration) / _CALIBRATION_MEMORY
        learned = learned._replace(calibration=max(calibration, _LEAST_CALIBRATION))
        if not members:
            return learned
        # A surprise that all share says little of which is best, so it is scaled down.
        errors = np.abs(y - found.means[:, 0])
        errors *= most / max(errors.min(), most)
        squares = np.minimum(errors / self.spread, 1e6) ** 2
        new = np.array([squares, squares, found.variances[:, 0]])
        scores, errors = learned.scores.copy(), learned.scores[:USUAL]
        scores[:USUAL] = np.minimum(errors, _MOST_BEHIND * errors.min(axis=1, keepdims=True))
        scores += (new - scores) / np.minimum(learned.scored + 1, _MEMORIES)
        return learned._replace(scores=scores, scored=learned.scored + 1)

    def updated(
        self, learned: Learned, x: Vector, age: float, y: float, noise: float, *, has_jumped: bool
    ) -> Learned:
        """`noise` is this result's variance. A jump goes into the level, and bends no gain. At a
        grade's first result, that is the grade's own level."""
        posteriors, value, is_new = [], np.array([y]), self.is_new_grade(learned, x[-1:])[0]
        for (_, transform, prior), before, signs in zip(
            self.members, learned.posteriors, self._sums, strict=True
        ):
            posterior, z = gp.aged(prior, before, age), float(transform.forward(value)[0])
            own = prior.noise * min(noise / self.noise, 1)
            own += max(noise - self.noise, 0) * float(transform.derivative(value)[0]) ** 2
            if has_jumped:
                expected = gp.predict(prior, posterior, x[None], np.zeros(1))[0, 0]
                if is_new:
                    posterior = gp.with_grade(prior, posterior, x[-1], (z - expected) ** 2)
                else:
                    posterior = posterior.loosened(prior, (z - expected) ** 2)
            posterior = gp.updated(prior, posterior, x, z, own)
            posteriors.append(gp.with_signs(prior, posterior, signs) if len(signs) else posterior)
        return learned._replace(posteriors=tuple(posteriors))

    @cached_property
    def _sums(self) -> list[Matrix]:
        """For each member, the rows of `signs` that bear on it, over its own terms."""
        own = [self.signs[:, member.prior.columns] for member in self.members]
        return [sums[sums.any(axis=1)] for sums in own]

    @cached_property
    def _unsigned(self) -> Vector:
        return np.append(~self.signs.any(axis=0), 1.0)


@jit(error_model="numpy")
def _mean_and_variance(transform: Transform, z: float, variance: float) -> tuple[float, float]:
    """Of the inverse of a Gaussian, by Gauss and Hermite's rule with three points."""
    step, middle = math.sqrt(3 * variance), inverse(transform, z)
    below, above = inverse(transform, z - step) - middle, inverse(transform, z + step) - middle
    shift = (below + above) / 6
    return middle + shift, (below**2 + above**2) / 6 - shift**2


@jit(nogil=True, error_model="numpy")
def _moments(
    transform: Transform, noise: float, upset: float, found: Matrix, steady: Vector, out: Matrix
) -> None:
    """One member's mean, variance, noise and bias in the result's unit; and its `variances`."""
    for k in range(found.shape[1]):
        z, variance = found[0, k], found[1, k]
        # Over the scatter alone: not knowing the level is no reason to expect a higher one.
        out[0, k] = _mean_and_variance(transform, z, noise + upset / 2)[0]
        out[1, k] = _mean_and_variance(transform, z, variance)[1]
        out[2, k] = _mean_and_variance(transform, z, noise)[1]
        out[3, k] = inverse(transform, z) - inverse(transform, z - found[2, k])
        out[4, k] = steady[k] + noise


@jit(nogil=True, error_model="numpy")
def _mixture(moments: Matrix, scores: Matrix) -> tuple[Matrix, Matrix]:
    members, _, count = moments.shape
    mixed, weights = np.zeros((4, count)), np.empty((members, count))
    for k in range(count):
        total = 0.0
        for i in range(members):
            error = (1 - _LASTING_SHARE) * scores[RECENT, i] + _LASTING_SHARE * scores[LASTING, i]
            weights[i, k] = (error + 1e-20) ** -_POWER / max(moments[i, 4, k] / scores[USUAL, i], 1)
            total += weights[i, k]
        for i in range(members):
            weights[i, k] /= total
            for part in range(4):
                mixed[part, k] += weights[i, k] * moments[i, part, k]
        for i in range(members):
            mixed[1, k] += weights[i, k] * (moments[i, 0, k] - mixed[0, k]) ** 2
    return mixed, weights
