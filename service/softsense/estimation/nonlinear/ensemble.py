"""The ensemble Kalman filter: the belief is a cloud of members, each run through the model.

    x_i <- f(x_i, u) + G w_i,   and the Kalman update with the cloud's own covariances

It needs no Jacobian, and its cost grows with the states, not with their cube. The members are in
the checkpoint. A sample's random numbers come from the seed and that sample's number alone, so a
replay gives the same bits. After a start, an outage or a failure, they are drawn from the belief.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector, root_of, symmetric
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.interface import Block, Checkpoint
from softsense.estimation.core.model import Belief
from softsense.estimation.core.scaling import or_one
from softsense.estimation.kernels.wrapping import shortest
from softsense.estimation.nonlinear import members
from softsense.estimation.nonlinear.base import (
    COLLAPSED,
    DIVERGED,
    Memory,
    NonlinearEstimator,
    NonlinearProblem,
    Onward,
    Posterior,
    Readings,
    Reports,
    checked_count,
    thin,
)
from softsense.estimation.nonlinear.compiled_loop import Samples
from softsense.estimation.nonlinear.ensemble_loop import run_members
from softsense.estimation.nonlinear.innovations import cholesky
from softsense.estimation.symbolic.dynamics import FaultError

_LEAST_MEMBERS, _LIMIT_NUMBERS = 10, 2_000_000  # the second is of members times states
_LEAST_SOUND = 0.25  # of the weight, on members for which the model has a value
_KEPT_PER_SAMPLE = 20  # numbers in the checkpoints
_AT_ONCE = 20_000  # random numbers
_NO_CROSS = np.zeros((0, 0))


class Cloud(NamedTuple):
    X: Matrix  # a column for each member
    Y: Matrix  # their measurements and outputs
    weights: Vector


class EnsembleEstimator(NonlinearEstimator):
    DEFAULT_MEMBERS = 100

    def __init__(self, problem: NonlinearProblem, count: float, seed: float) -> None:
        super().__init__(problem)
        most = _LIMIT_NUMBERS // max(len(self._low), 2)
        count = checked_count("members", count, _LEAST_MEMBERS, most)
        seed = checked_count("seed", seed, 0, 2**53)
        self._count, self._seed, self._equal = count, seed, np.full(count, 1 / count)
        self._noise_root = thin(self._noise.G @ root_of(self._noise.Q))
        self._own_variance = self._GQGt.diagonal().copy()
        self._widest = self._initial.std * (count < 3 * len(self._low))  # or all are decorrelated
        kept = count * len(self._low) // _KEPT_PER_SAMPLE
        self.segment_samples = min(max(self.segment_samples, 1 << kept.bit_length()), 2048)

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        if self._count < 4 * len(self._low):
            raise ModelError("smoothing", "needs 4 members for each state. Give more members.")
        return super().smooth(checkpoint, blocks)

    def _randoms(self, sample: int) -> Iterator[np.random.Generator]:
        """For each sample from this one on. Philox is a cipher, and its counter is the sample."""
        bits = np.random.Philox(self._seed)
        random, state = np.random.Generator(bits), bits.state
        for each in itertools.count(sample):
            state["state"]["counter"][-1] = each % 2**64
            bits.state = state
            yield random

    def _run_compiled(
        self, before: Checkpoint, data: Samples, first: int, k: int, ahead: bool, reports: Reports
    ) -> tuple[int, Checkpoint, Posterior] | None:
        is_plain = self._has_loop and not (self._wraps or self._ahead or ahead)
        if self._recorded is None or not is_plain or "members" not in before.memory:
            return None
        prior = posterior = before.memory["members"]
        stop, length, total, randoms = k, 1, 0.0, self._randoms(first + k)
        setting = self._recorded, self._rules, self._noise_root, self._widest, data
        while length := min(length, len(data.y) - stop):
            noises = np.empty((length, self._noise_root.shape[1], self._count))
            for noise, random in zip(noises, randoms, strict=False):
                random.standard_normal(out=noise)
            end = stop + length
            stop, prior, posterior, term = run_members(
                *setting, stop, noises, prior, posterior, *reports
            )
            total += term
            length = 0 if stop < end else length * (2 if noises.size < _AT_ONCE else 1)
        if stop == k:
            return None
        last = self._unread(self._belief(posterior, self._equal))._replace(log_likelihood=total)
        return stop, Checkpoint(self._belief(prior, self._equal), {"members": prior}), last

    def _belief(self, X: Matrix, weights: Vector) -> Belief:
        x, A = members.anomalies(X, weights)
        return Belief._computed(x, A @ A.T)

    def _estimate(
        self, before: Checkpoint, u: Vector, drive: Vector, readings: Readings, sample: int
    ) -> tuple[Posterior, Memory]:
        random = next(self._randoms(sample))
        X = before.memory.get("members")
        X = self._drawn(before.belief, random) if X is None else X
        cloud = self._cloud(X, before.memory.get("weights", self._equal), u)
        seen, term, memory = np.zeros((2, 0)), 0.0, dict[str, Matrix]()
        if COLLAPSED in before.memory and (left := before.memory[COLLAPSED] - 1).max() > 0:
            memory[COLLAPSED] = left
        if len(readings.rows):
            cloud, seen, term = self._take(cloud, u, readings, random, memory)
        belief = self._belief(cloud.X, cloud.weights)
        Q, root, w = self._noise.Q, self._noise_root, np.zeros(len(self._noise.Q))
        is_shared = readings.S.any()
        if is_shared:  # each member's own residual tells a part of its process noise
            gain = np.linalg.solve(readings.R, readings.S.T).T
            residuals = readings.values[:, None] - cloud.Y[readings.rows]
            told = gain @ shortest(residuals, self._periods[readings.rows, None])
            root, w = thin(self._noise.G @ root_of(Q - gain @ readings.S.T)), told @ cloud.weights
        memory["pushes"] = self._noise.G @ told if is_shared else np.zeros(1)
        memory["noise"], memory["root"] = random.standard_normal((root.shape[1], self._count)), root
        return Posterior(belief.x, belief.P, w, Q, None, seen, term), memory | cloud._asdict()

    def _take(
        self,
        cloud: Cloud,
        u: Vector,
        readings: Readings,
        random: np.random.Generator,
        memory: dict[str, Matrix],
    ) -> tuple[Cloud, Matrix, float]:
        """The cloud after the readings, their innovations, and their log-likelihood."""
        mean, A_y = members.anomalies(cloud.Y[readings.rows], cloud.weights)
        _, root, seen, term = self._whitened(readings, mean, A_y @ A_y.T + readings.R)
        cholesky(readings.R, R_root := np.empty(root.shape))
        X = members.kalman_update(cloud.X, A_y, cloud.weights, root, R_root, seen[0], self._widest)
        return self._cloud(self._bounded(X), cloud.weights, u), seen, term

    def _go_on(
        self, posterior: Posterior, memory: Memory, u: Vector, drive: Vector, *, traced: bool
    ) -> Onward:
        X, Y, weights = (memory[key] for key in Cloud._fields)
        after, kept = self._stepped(memory, drive)
        reported = ahead = self._described(Cloud(X, Y, weights))
        if self._ahead:
            held = (after, kept) if (u == drive).all() else self._stepped(memory, u)
            ahead = self._described(self._cloud(*held, u))
        x, A = members.anomalies(after, kept)
        if not np.isfinite((P := A @ A.T).trace()):
            raise FaultError(DIVERGED)
        cross = members.anomalies(X, kept)[1] @ A.T if traced else _NO_CROSS
        lasting = {"members": after} | ({} if kept is self._equal else {"weights": kept})
        lasting |= {COLLAPSED: memory[COLLAPSED]} if COLLAPSED in memory else {}
        return Onward(Checkpoint(Belief._computed(x, P), lasting), cross, reported, ahead)

    def _stepped(self, memory: Memory, drive: Vector) -> tuple[Matrix, Vector]:
        X, weights, noise = memory["X"], memory["weights"], memory["noise"].copy()
        after = self._dynamics.step_each(X, drive)
        if not np.isfinite(after.sum()):
            sound, weights = self._sound(after, X, weights, drive, self._dynamics.step)
            after = np.ascontiguousarray(after[:, sound])
        if len(noise):
            members.decorrelate(noise, after, weights, self._own_variance)
            after += memory["root"] @ noise
        after += memory["pushes"]
        return self._bounded(after), weights

    def _signals(self, x: Vector, P: Matrix, u: Vector) -> Matrix:
        X = self._drawn(Belief._computed(x, P), np.random.default_rng(self._seed))
        return self._described(self._cloud(X, self._equal, u))

    def _described(self, cloud: Cloud) -> Matrix:
        if not np.isfinite((found := members.describe(*cloud)).sum()):
            raise FaultError(DIVERGED)
        return found

    def _cloud(self, X: Matrix, weights: Vector, u: Vector) -> Cloud:
        Y = self._read_each(X, X @ weights, u)
        if np.isfinite(Y.sum()):
            return Cloud(X, Y, weights)
        sound, weights = self._sound(Y, X, weights, u, self._dynamics.read)
        return Cloud(X.take(sound, axis=1), Y.take(sound, axis=1), weights)

    def _sound(
        self,
        found: Matrix,
        X: Matrix,
        weights: Vector,
        u: Vector,
        function: Callable[[Matrix, Vector], Matrix],
    ) -> tuple[Integers, Vector]:
        """A member for which the model has no value makes way for a copy of another.

        Returns which members go on, and their weights. If most have none, the sample fails.
        """
        is_sound = np.isfinite(found).all(axis=0)
        if weights @ is_sound < _LEAST_SOUND:
            function(X[None, :, is_sound.argmin()], u)  # which names the equation
            raise FaultError(DIVERGED)
        kept = np.arange(self._count)
        kept[~is_sound] = np.resize(kept[is_sound], self._count - is_sound.sum())
        return kept, self._weights_of_copies(kept, weights)

    def _weights_of_copies(self, kept: Integers, weights: Vector) -> Vector:
        return weights

    def _bounded(self, X: Matrix) -> Matrix:
        if not members.clip(X, self._low, self._high):
            raise FaultError(DIVERGED)
        return X

    def _drawn(self, belief: Belief, random: np.random.Generator) -> Matrix:
        """One that falls outside a bound is mirrored in it, so that they do not pile up there."""
        X = root_of(belief.P) @ random.standard_normal((len(belief.x), self._count))
        X, low, high = self._matched(X, belief), self._low[:, None], self._high[:, None]
        return self._bounded(np.where(low > X, 2 * low - X, np.where(high < X, 2 * high - X, X)))

    def _matched(self, X: Matrix, belief: Belief) -> Matrix:
        """Moved as little as will give them this mean; and this covariance, if they are enough."""
        X = X - X.mean(axis=1, keepdims=True)
        if self._count > 2 * len(X):
            std = or_one(belief.std)[:, None]
            now, wanted = (X / std) @ (X / std).T / (self._count - 1), belief.P / std / std.T
            X = (belief.std[:, None] * _power(wanted, 0.5)) @ _power(now, -0.5) @ (X / std)
        return np.asarray(belief.x[:, None] + X)


def _power(correlation: Matrix, exponent: float) -> Matrix:
    """Of a matrix that may be singular."""
    sizes, axes = np.linalg.eigh(symmetric(correlation))
    is_kept = sizes > 1e-12
    return np.asarray((axes[:, is_kept] * sizes[is_kept] ** exponent) @ axes[:, is_kept].T)
