"""The particle filter: a cloud of weighted members, for a belief that is far from Gaussian.

    x_i <- f(x_i, u) + G w_i,   weight_i <- weight_i p(y | x_i)

When the effective number, 1 / sum(weight^2), falls under half, the particles are resampled, and
their copies are spread by Liu and West's kernel, which keeps the mean and the covariance.

Readings that would leave the weight on a handful have made it collapse. They are then taken a share
at a time, with a resampling after each (Musso, Oudjane and Le Gland's progressive correction). What
is left after some rounds is taken by the ensemble Kalman update, which can move any distance. So
are readings far outside the cloud, if they are linear in the state.
"""

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector, root_of
from softsense.estimation.core.model import Belief
from softsense.estimation.core.scaling import or_one
from softsense.estimation.kernels.filter_steps import LOG_TWO_PI
from softsense.estimation.kernels.wrapping import shortest
from softsense.estimation.nonlinear import members
from softsense.estimation.nonlinear.base import COLLAPSED, NonlinearProblem, Readings
from softsense.estimation.nonlinear.ensemble import Cloud, EnsembleEstimator
from softsense.estimation.nonlinear.innovations import cholesky, substitute

_HANDFUL = 20  # effective particles; or a tenth of them, if that is fewer or the reading is far
_ROUNDS, _KEPT_IN_A_ROUND, _WIDE_KERNEL = 12, 0.3, 0.7
_FAR, _WIDEST = 5, 3  # standard deviations: of an innovation, and of the initial belief
_NARROW, _GAP = 0.2, 1.4  # deviations: a denser part or a wider gap shows several modes
_QUARTER = 0.637  # the narrowest span with a quarter of a Gaussian, in standard deviations


class ParticleEstimator(EnsembleEstimator):
    DEFAULT_MEMBERS = 1000
    _has_cautions, _has_loop = True, False

    def __init__(
        self, problem: NonlinearProblem, count: float, seed: float, settle: int = 0
    ) -> None:
        """A collapse is spoken of for `settle` samples after its own."""
        super().__init__(problem, count, seed)
        n, self._settle = len(problem.low), settle
        self._kernel = (4 / (self._count * (n + 2))) ** (1 / (n + 4)) / 2  # of Silverman's

    def _take(
        self,
        cloud: Cloud,
        u: Vector,
        readings: Readings,
        random: np.random.Generator,
        memory: dict[str, Matrix],
    ) -> tuple[Cloud, Matrix, float]:
        mean, A_y = members.anomalies(cloud.Y[readings.rows], cloud.weights)
        e, _, seen, term = self._whitened(readings, mean, A_y @ A_y.T + readings.R)
        readings = readings._replace(values=mean + e) if self._wraps else readings
        each = self._log_likelihoods(cloud, readings)
        weights, evidence = _weighted(cloud.weights, each.sum(axis=0))
        is_far = np.abs(seen[0]).max() > _FAR
        if _effective(weights) >= min(np.inf if is_far else _HANDFUL, self._count / 10):
            cloud = cloud._replace(weights=weights)
            if _effective(weights) < self._count / 2:
                cloud = self._resampled(cloud, u, random, self._kernel)
            return cloud, seen, evidence
        sharpest = np.argmin([_effective(_weighted(cloud.weights, own)[0]) for own in each])
        memory[COLLAPSED] = memory.get(COLLAPSED, np.zeros(len(self._periods))).copy()
        memory[COLLAPSED][readings.rows[sharpest]] = self._settle + 1
        if is_far and _is_straight(cloud, A_y):
            cloud = self._resampled(cloud, u, random, _WIDE_KERNEL)
            return super()._take(cloud, u, readings, random, {})
        return self._progressively(cloud, u, readings, random), seen, term

    def _progressively(
        self, cloud: Cloud, u: Vector, readings: Readings, random: np.random.Generator
    ) -> Cloud:
        left = 1.0
        for _ in range(_ROUNDS):
            whole, share = self._log_likelihoods(cloud, readings).sum(axis=0), left
            enough = _KEPT_IN_A_ROUND * _effective(cloud.weights)
            while _effective(weights := _weighted(cloud.weights, share * whole)[0]) < enough:
                share /= 2
            cloud = self._resampled(cloud._replace(weights=weights), u, random, _WIDE_KERNEL)
            if not (left := left - share):
                return cloud
        return super()._take(cloud, u, readings._replace(R=readings.R / left), random, {})[0]

    def _log_likelihoods(self, cloud: Cloud, readings: Readings) -> Matrix:
        """Of each reading, given those before it, for each particle."""
        e = readings.values[:, None] - (Y := cloud.Y[readings.rows])
        if self._wraps:  # a cloud that spans several turns is to keep only one of them
            periods = self._periods[readings.rows]
            e = shortest(e, (periods * (np.ptp(Y, axis=1) <= periods))[:, None])
        cholesky(readings.R, root := np.empty(readings.R.shape))
        substitute(root, e)
        return np.asarray(
            -np.minimum(e * e, 1e300) / 2 - (np.log(root.diagonal()) + LOG_TWO_PI / 2)[:, None]
        )

    def _resampled(
        self, cloud: Cloud, u: Vector, random: np.random.Generator, kernel: float
    ) -> Cloud:
        """Systematically."""
        x, A = members.anomalies(cloud.X, cloud.weights)
        # The weighted mean errs by chance. In a state that never forgets, that adds up.
        is_narrow = np.linalg.norm(A, axis=1) < _WIDEST * self._initial.std
        A *= np.sqrt(1 + 2 * is_narrow / _effective(cloud.weights))[:, None]
        belief, count = Belief._computed(x, A @ A.T), self._count
        places = (random.random() + np.arange(count)) / count
        X = cloud.X[:, np.minimum(np.searchsorted(cloud.weights.cumsum(), places), count - 1)]
        h = self._kernels(X / or_one(belief.std)[:, None], belief.std, kernel)[:, None]
        spread = root_of(belief.P) @ random.standard_normal(X.shape)
        X = self._matched(np.sqrt(1 - h * h) * (X - x[:, None]) + h * spread, belief)
        return self._cloud(self._bounded(np.ascontiguousarray(X)), self._equal, u)

    def _kernels(self, X: Matrix, std: Vector, usual: float) -> Vector:
        """For each state. X is in standard deviations.

        One with several modes is scaled to the narrowest, not to blur that. Readings use up a
        cloud's tails, and where no process noise renews those, a wide kernel must.
        """
        rising, count = np.sort(X, axis=1), self._count
        narrowest = (rising[:, count // 4 :] - rising[:, : -(count // 4)]).min(axis=1) / _QUARTER
        tenths = rising[:, (2 * np.arange(10) + 1) * count // 20]
        is_one_mode = (narrowest > _NARROW) & (np.diff(tenths).max(axis=1) < _GAP)
        is_lasting = self._own_variance < (usual * std) ** 2
        own = usual * np.minimum(narrowest, 1)
        return np.where(is_one_mode, _WIDE_KERNEL, own) if (is_one_mode & is_lasting).any() else own

    def _weights_of_copies(self, kept: Integers, weights: Vector) -> Vector:
        shared = weights[kept] / np.bincount(kept)[kept]
        return np.asarray(shared / shared.sum())


def _is_straight(cloud: Cloud, A_y: Matrix) -> bool:
    A = members.anomalies(cloud.X, cloud.weights)[1]
    A /= or_one(np.linalg.norm(A, axis=1))[:, None]
    left = A_y.T - A.T @ np.linalg.lstsq(A.T, A_y.T, rcond=1e-10)[0]
    return bool((np.square(left).sum(axis=0) <= 0.1 * np.square(A_y).sum(axis=1)).all())


def _weighted(weights: Vector, log_likelihoods: Vector) -> tuple[Vector, float]:
    """The new weights, and the log of their sum before they were scaled to 1."""
    logs = np.log(weights) + log_likelihoods
    scaled = np.exp(logs - (most := logs.max()))
    return scaled / (total := scaled.sum()), float(most + np.log(total))


def _effective(weights: Vector) -> float:
    return float(1 / (weights @ weights))
