"""Maximum likelihood by Fisher scoring, and what the data say of each parameter.

For the filter's innovations e with variances s, and ' for a derivative by the parameters:

    cost = sum (log s + e^2 / s) / 2,    information = sum (e' e'^T / s + s' s'^T / 2 s^2)

Each step solves (information + damping) step = -gradient. The inverse of the information gives
the intervals.
"""

import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from softsense.common.errors import InputError
from softsense.common.progress import report_progress
from softsense.config.schema import SensorConfig
from softsense.estimation import EstimationError, ModelError
from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.offline.tuning.likelihood import WILD, Evaluator, Likelihood
from softsense.offline.tuning.parameters import Parameter, TunableParameters

# A weak prior about the file's own values. It keeps one that the data cannot tell from zero
# near the most that they allow, and leaves one alone that they say nothing of.
_PRIOR_STD = 5.0
_STEP, _LONGEST_MOVE = 1e-5, 2.0
_MOST_ROUNDS, _MOST_RESTARTS = 150, 3
_SETTLED = 0.005  # a round's gain in log-likelihood
_DETERMINED = 0.5  # the widest standard error of a coordinate: a factor of 2.7 either way, at 95 %
_INDIFFERENT = 1.0  # a loss of log-likelihood
_PROBES = (-4.0, 2.0, 4.0, 7.0)


@dataclass(frozen=True)
class Verdict:
    parameter: Parameter
    value: float
    interval: tuple[float, float] | None  # of 95 %; None if the data do not determine it
    tied_to: list[str]  # the parameters that it cannot be told from


@dataclass(frozen=True)
class Tuned:
    point: Vector
    verdicts: list[Verdict]
    before: Likelihood
    after: Likelihood
    is_settled: bool


def tune(parameters: TunableParameters, evaluate: Evaluator, *, open_loop: bool = False) -> Tuned:
    """With `open_loop`, the parameters are fitted first, with the process noise switched off."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool, np.errstate(all="ignore"):
        return _Search(parameters, evaluate, pool).run(open_loop)


class _Search:
    def __init__(self, parameters: TunableParameters, evaluate: Evaluator, pool: Executor) -> None:
        self._parameters, self._evaluate, self._pool = parameters, evaluate, pool
        self._low, self._high = np.array([parameter.limits() for parameter in parameters.all]).T
        self._is_noise = np.array([parameter.is_noise for parameter in parameters.all])
        self._point = np.zeros(len(parameters.all))
        self._now = evaluate(parameters.sensor(self._point))
        self._information, self._rounds = np.zeros((len(self._point),) * 2), 0

    def run(self, open_loop: bool) -> Tuned:
        before, free = self._now, np.ones(len(self._point), np.bool_)
        if open_loop:
            quiet = np.array([parameter.is_process_noise for parameter in self._parameters.all])
            self._jump(np.where(quiet, self._low, 0))
            self._optimise(~quiet)
            self._jump(np.where(self._is_noise, 0, self._point))
        is_settled = self._optimise(self._is_noise if open_loop else free)
        self._gradient(free)
        is_open, covariance = self._is_open(), self._covariance()
        errors = np.sqrt(covariance.diagonal())
        ties = np.abs(covariance / errors / errors[:, None] - np.eye(len(errors))) > 0.9
        self._keep_given(is_open & (self._is_noise | (not open_loop)))
        verdicts = [
            Verdict(
                parameter,
                parameter.value(at),
                None
                if is_open[i]
                else (parameter.value(at - 2 * errors[i]), parameter.value(at + 2 * errors[i])),
                [self._parameters.all[j].label for j in np.flatnonzero(ties[i] & is_open[i])],
            )
            for i, (parameter, at) in enumerate(
                zip(self._parameters.all, self._point.tolist(), strict=True)
            )
        ]
        return Tuned(self._point, verdicts, before, self._now, is_settled)

    def _jump(self, point: Vector) -> None:
        if found := self._likelihoods([point])[0]:
            self._point, self._now = point, found

    def _optimise(self, free: Flags) -> bool:
        noise = free & self._is_noise
        self._move_to_best([self._point + shift * noise for shift in (-6, -4, -2, 2, 4, 6)])
        if noise.any() and (free & ~noise).any():
            # With the noise wide enough to explain the misfit, the parameters have a smooth way.
            self._descend(noise, 5)
        for _ in range(_MOST_RESTARTS):
            is_settled = self._descend(free, _MOST_ROUNDS)
            # The likelihood is flat where a noise is far too small, so look past that.
            flat = np.eye(len(free))[noise & self._is_open()]
            probes = [self._point + far * axis for axis in flat for far in _PROBES]
            if not self._move_to_best(probes, 0.5):
                break
        return is_settled

    def _covariance(self) -> Matrix:
        size = np.sqrt(self._information.diagonal() + _PRIOR_STD**-2)
        whole = (self._information + np.eye(len(size)) / _PRIOR_STD**2) / size / size[:, None]
        eigenvalues, axes = np.linalg.eigh(whole)
        return np.asarray(axes / np.maximum(eigenvalues, 1e-13) @ axes.T / size / size[:, None])

    def _is_open(self) -> Flags:
        return np.asarray(self._covariance().diagonal() > _DETERMINED**2)

    def _keep_given(self, is_open: Flags) -> None:
        """Where the data have no real objection to the file's own value."""
        most = self._now.cost + _INDIFFERENT
        for at in np.flatnonzero(is_open):
            point = np.where(np.arange(len(is_open)) == at, 0, self._point)
            (found,) = self._likelihoods([point])
            if found and found.failed <= self._now.failed and found.cost <= most:
                self._point, self._now = point, found

    def _descend(self, free: Flags, rounds: int) -> bool:
        """Returns whether it came to rest."""
        damping, calm = 1e-3, 0
        for _ in range(rounds):
            self._rounds += 1
            report_progress("tuning", 1 - 0.93**self._rounds)
            gradient, start = (
                self._gradient(free) + self._point / _PRIOR_STD**2,
                self._rank(self._point, self._now),
            )
            is_stuck = np.where(gradient > 0, self._point <= self._low, self._point >= self._high)
            moving = np.flatnonzero(free & ~is_stuck)
            if not len(moving):
                return True
            hessian = (
                self._information[np.ix_(moving, moving)] + np.eye(len(moving)) / _PRIOR_STD**2
            )
            while damping < 1e7:
                points = []
                for share in (damping / 10, damping):
                    point, damped = (
                        self._point.copy(),
                        hessian + share * np.diag(hessian.diagonal()),
                    )
                    point[moving] -= _bounded_step(damped, gradient[moving])
                    points.append(point)
                if chosen := self._move_to_best(points):
                    damping = max(damping / (30 if chosen == 1 else 1), 1e-9)
                    break
                damping *= 100
            else:
                return True
            end = self._rank(self._point, self._now)
            calm = calm + 1 if end[0] == start[0] and start[1] - end[1] < _SETTLED else 0
            if calm == 2:
                return True
        return False

    def _gradient(self, free: Flags) -> Vector:
        """Of the cost. Also sets the Fisher information, from how the innovations move."""
        now, steps = self._now, np.where(self._point + _STEP > self._high, -_STEP, _STEP)
        weights = np.sqrt(now.weights * np.minimum(1, (WILD / now.innovations) ** 2))
        gradient, moves = np.zeros(len(free)), np.zeros((len(free), 2 * len(weights)))
        axes = np.flatnonzero(free)
        tried = self._likelihoods([*(self._point + np.diag(steps)[axes])])
        for at, found in zip(axes, tried, strict=True):
            if found and found.failed == now.failed:
                ratio = found.stds / now.stds
                parts = found.innovations * ratio - now.innovations, math.sqrt(2) * np.log(ratio)
                moves[at] = np.concatenate([weights * part for part in parts]) / steps[at]
                gradient[at] = (found.cost - now.cost) / steps[at]
        self._information = np.nan_to_num(moves @ moves.T, posinf=0, neginf=0)
        return gradient

    def _move_to_best(self, points: Sequence[Vector], by: float = 0.0) -> int:
        """Returns which one, counted from 1; or 0 if none is better by that much."""
        points = [np.clip(point, self._low, self._high) for point in points]
        failed, cost = self._rank(self._point, self._now)
        best, chosen = (failed, cost - by), 0
        for number, (point, found) in enumerate(
            zip(points, self._likelihoods(points), strict=True), 1
        ):
            if found and self._rank(point, found) < best:
                best, chosen, self._point, self._now = (
                    self._rank(point, found),
                    number,
                    point,
                    found,
                )
        return chosen

    def _rank(self, point: Vector, found: Likelihood) -> tuple[int, float]:
        """A failed sample has no likelihood, so none may be gained by failing."""
        return found.failed, found.cost + float(point @ point) / 2 / _PRIOR_STD**2

    def _likelihoods(self, points: Sequence[Vector]) -> list[Likelihood | None]:
        """Sensors are built in this thread, as CasADi demands, and run in the others."""

        def run(config: SensorConfig) -> Likelihood | None:
            with np.errstate(all="ignore"):
                found = self._evaluate(config)
            return found if math.isfinite(found.cost) else None

        def begun(point: Vector) -> Future[Likelihood | None] | None:
            try:
                return self._pool.submit(run, self._parameters.sensor(point))
            except (InputError, ModelError, EstimationError):
                return None

        return [future.result() if future else None for future in [*map(begun, points)]]


def _bounded_step(hessian: Matrix, gradient: Vector) -> Vector:
    """Newton's step, with more curvature for each coordinate that it would take too far."""
    size = np.sqrt(hessian.diagonal())
    for _ in range(20):
        step = (
            np.linalg.lstsq(hessian / size / size[:, None], gradient / size, rcond=1e-15)[0] / size
        )
        if not (too_far := np.abs(step) > _LONGEST_MOVE).any():
            break
        hessian = hessian + np.diag(too_far * (np.abs(gradient) / _LONGEST_MOVE + _PRIOR_STD**-2))
    return np.asarray(np.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE))
