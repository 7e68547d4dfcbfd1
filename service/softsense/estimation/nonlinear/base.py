"""What the nonlinear estimators share: the loop over samples, failures, and smoothing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import EPS, Integers, Matrix, Vector, symmetric
from softsense.estimation.core.interface import Block, Checkpoint, Fault, FilterRun
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.core.scaling import or_one
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.estimation.symbolic.dynamics import Dynamics, FaultError, LinearDynamics

DIVERGED = "The estimate has diverged from the readings."
_PATIENCE = 5  # failed samples in a row
_SMALL_MODEL = 20  # states; beyond this, checkpoints are too large to keep often


class _WildReadingError(FaultError):
    """The belief is not to blame."""


class Readings(NamedTuple):
    """One sample's, online and from the lab."""

    rows: Integers
    values: Vector
    R: Matrix
    S: Matrix


class Linearization(NamedTuple):
    """A function of a belief with P = X W X': the result has `mean`, and moves by M as x does by X.

    `residual_cov` is the covariance that this straight line leaves out.
    """

    mean: Vector
    M: Matrix
    X: Matrix
    W: Matrix
    residual_cov: Matrix | float


class Posterior(NamedTuple):
    """A belief at (k|k), with the process noise: its mean, its covariance, and that with x."""

    x: Vector
    P: Matrix
    w: Vector
    Q: Matrix
    P_xw: Matrix | None
    normalized_innovations: Matrix  # each over its standard deviation; and under them, those
    log_likelihood: float


@dataclass(frozen=True)
class NonlinearProblem:
    """What a nonlinear estimator works on. Of `noise`, only G, Q, R and S count."""

    dynamics: Dynamics
    noise: LinearModel
    initial: Belief
    low: Vector
    high: Vector
    is_predictive: bool  # whether it will be asked to report ahead


class NonlinearEstimator(ABC):
    warm_up = 0

    def __init__(self, problem: NonlinearProblem) -> None:
        self._dynamics, self._noise, self._initial = (
            problem.dynamics,
            problem.noise,
            problem.initial,
        )
        self._low, self._high = problem.low, problem.high
        self._ahead = problem.is_predictive
        self._GQGt = symmetric(self._noise.G @ self._noise.Q @ self._noise.G.T)
        self._identity = np.eye(len(self._low))
        self.segment_samples = 32 if len(self._low) <= _SMALL_MODEL else 256

    @abstractmethod
    def _propagate(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Linearization:
        """Through the model's step, or else its readings."""

    def _estimate(
        self, before: Checkpoint, u: Vector, drive: Vector, readings: Readings
    ) -> tuple[Posterior, Mapping[str, Matrix]]:
        """Use one sample's readings. Also returns the memory for the next."""
        return self._correct(before.belief, u, readings), {}

    def _run_compiled(
        self,
        before: Checkpoint,
        block: Block,
        k: int,
        ahead: bool,
        signals: Matrix,
        innovations: Matrix,
        of_lab: Matrix,
    ) -> tuple[int, Checkpoint, Posterior] | None:
        """Run from sample k in a compiled loop, up to the first sample that needs more care.

        Returns that sample, the checkpoint before it, and the last correction with the stretch's
        log-likelihood; or None if no sample was run. The reports end with the block.
        """
        return None

    def start(self, belief: Belief | None = None) -> Checkpoint:
        belief = belief or self._initial
        return Checkpoint(Belief._computed(self._clip(belief.x), belief.P))

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint | None:
        """A nonlinear model cannot jump, so it keeps its mean and takes its initial variances."""
        if not samples:
            return checkpoint
        if isinstance(self._dynamics, LinearDynamics):
            after = KalmanEstimator(self._noise, self._initial).coast(checkpoint, u, samples)
            return after and self.start(after.belief)
        return self._inflate_covariance(checkpoint)

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> FilterRun:
        return self._run(checkpoint, block, report_all, ahead, None)

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """Rauch, Tung and Striebel's backward pass, over this estimator's own beliefs."""
        starts = [checkpoint]
        for block in blocks[:-1]:
            starts.append(self.advance(starts[-1], block, report_all=False).checkpoint)
        later: tuple[Vector, Matrix] | None = None
        nothing = np.full((2, self._signal_count), np.nan)
        rows = []
        for start, block in zip(reversed(starts), reversed(blocks), strict=True):
            trace: list[tuple[Posterior, Matrix, Belief] | None] = []
            self._run(start, block, False, False, trace)
            for u, step in zip(block.u[::-1], reversed(trace), strict=True):
                later = step and self._smoothed(*step, later)
                try:
                    rows.append(
                        self._signals(self._clip(later[0]), later[1], u) if later else nothing
                    )
                except FaultError:
                    rows.append(nothing)
        values, stds = np.array(rows[::-1]).swapaxes(0, 1)
        return values, stds

    @property
    def _signal_count(self) -> int:
        return len(self._low) + len(self._noise.C) + len(self._noise.H)

    def _run(
        self,
        checkpoint: Checkpoint,
        block: Block,
        report_all: bool,
        ahead: bool,
        trace: list[tuple[Posterior, Matrix, Belief] | None] | None,
    ) -> FilterRun:
        count, drives = len(block.y), block.u if block.drive is None else block.drive
        first = 0 if report_all else count - 1
        signals = np.full((2, count - first, self._signal_count), np.nan)
        innovations = np.full((2, *block.y.shape), np.nan)
        of_lab = np.full((2, len(block.lab.row)), np.nan)
        failed, log_likelihood = np.zeros(count, dtype=np.bool_), 0.0
        lab_ends = np.searchsorted(block.lab.row, np.arange(count + 1)).tolist()
        fault: Fault | None = None
        k = -1
        while (k := k + 1) < count:
            if trace is None and (
                stretch := self._run_compiled(
                    checkpoint, block, k, ahead, signals, innovations, of_lab
                )
            ):
                k, checkpoint, posterior = stretch
                log_likelihood, fault = log_likelihood + posterior.log_likelihood, None
                if k == count:
                    break
            u, drive = block.u[k], drives[k]
            readings = self._readings(block, k, slice(lab_ends[k], lab_ends[k + 1]))
            fault = None
            reached = checkpoint.belief.x
            try:
                with np.errstate(all="ignore"):
                    posterior, memory = self._estimate(checkpoint, u, drive, readings)
                    reached = posterior.x
                    after, cross = self._predict(posterior, drive)
                    # Worked out even if it is not reported, since it may be what fails.
                    reported = self._signals(posterior.x, posterior.P, u)
                    if self._ahead:
                        held = after if (u == drive).all() else self._predict(posterior, u)[0]
                        next_reported = self._signals(held.x, held.P, u)
            except (FaultError, np.linalg.LinAlgError) as error:
                fault = error.fault if isinstance(error, FaultError) else Fault(DIVERGED, None)
                failed[k] = True
                if isinstance(error, _WildReadingError):
                    checkpoint = self._inflate_covariance(checkpoint)
                else:
                    checkpoint = self._recovered(checkpoint, reached, u, drive)
            else:
                checkpoint, log_likelihood = (
                    Checkpoint(after, memory),
                    log_likelihood + posterior.log_likelihood,
                )
                if k >= first:
                    signals[:, k - first] = next_reported if ahead else reported
                innovations[:, k, readings.rows] = posterior.normalized_innovations
                online = len(readings.rows) - (lab_ends[k + 1] - lab_ends[k])
                of_lab[:, lab_ends[k] : lab_ends[k + 1]] = posterior.normalized_innovations[
                    :, online:
                ]
            if trace is not None:
                trace.append(None if fault else (posterior, cross, after))
        filtered, w = checkpoint.belief, np.zeros(len(self._noise.Q))
        if fault is None:
            filtered, w = Belief._computed(posterior.x, posterior.P), posterior.w
        return FilterRun(
            signals[0],
            signals[1],
            innovations[0],
            innovations[1],
            of_lab,
            failed,
            log_likelihood,
            filtered,
            w,
            checkpoint,
            fault,
        )

    def _readings(self, block: Block, k: int, lab: slice) -> Readings:
        y = block.y[k]
        rows = np.flatnonzero(y == y)
        R, S = self._noise.R.take(rows, 0).take(rows, 1), self._noise.S.take(rows, 1)
        if not (extra := lab.stop - lab.start):
            return Readings(rows, y[rows], R, S)
        R = np.pad(R, (0, extra))
        R[-extra:, -extra:] = np.diag(block.lab.variance[lab])
        values = np.concatenate([y[rows], block.lab.value[lab]])
        return Readings(
            np.concatenate([rows, block.lab.measurement[lab]]),
            values,
            R,
            np.pad(S, ((0, 0), (0, extra))),
        )

    def _correct(self, prior: Belief, u: Vector, readings: Readings) -> Posterior:
        """In Joseph's form. The result is moved inside the bounds."""
        Q, rows = self._noise.Q, readings.rows
        if not len(rows):
            return Posterior(prior.x, prior.P, np.zeros(len(Q)), Q, None, np.zeros((2, 0)), 0.0)
        mean, M, X, W, residual_cov = self._propagate(prior.x, prior.P, u, stepping=False)
        M, e = M[rows], readings.values - mean[rows]
        R = (
            readings.R
            if isinstance(residual_cov, float)
            else readings.R + residual_cov[np.ix_(rows, rows)]
        )
        if ((EPS * e) ** 2 > R.diagonal()).any():
            is_wild = np.abs(readings.values).max() > 1e3 * np.abs(mean[rows]).max()
            raise _WildReadingError("A reading is wild.") if is_wild else FaultError(DIVERGED)
        WM = W @ M.T
        root = np.linalg.cholesky(M @ WM + R)
        whiten = np.linalg.inv(root)  # triangular, so this is a substitution
        white, K = whiten @ e, X @ WM @ whiten.T @ whiten
        kept = X - K @ M
        x, P = self._clip(prior.x + K @ e), symmetric(kept @ W @ kept.T + K @ R @ K.T)
        term = -float(
            np.log(root.diagonal()).sum() + (white @ white + len(e) * np.log(2 * np.pi)) / 2
        )
        innovations = np.array([white, root.diagonal()])
        if not readings.S.any():
            return Posterior(x, P, np.zeros(len(Q)), Q, None, innovations, term)
        cross_gain = readings.S @ whiten.T
        return Posterior(
            x,
            P,
            cross_gain @ white,
            Q - cross_gain @ cross_gain.T,
            -K @ readings.S.T,
            innovations,
            term,
        )

    def _predict(self, posterior: Posterior, drive: Vector) -> tuple[Belief, Matrix]:
        """The belief at the next sample, and the covariance of this state with that."""
        x, M, X, W, residual_cov = self._propagate(posterior.x, posterior.P, drive, stepping=True)
        WM = W @ M.T
        P, cross = M @ WM + residual_cov, X @ WM
        if posterior.P_xw is None:
            P = P + self._GQGt
        else:
            G, size = self._noise.G, or_one(np.linalg.norm(X, axis=1))[:, None]
            shared = M @ np.linalg.lstsq(X / size, posterior.P_xw @ G.T / size, rcond=1e-10)[0]
            x, cross = x + G @ posterior.w, cross + posterior.P_xw @ G.T
            P = P + G @ posterior.Q @ G.T + shared + shared.T
        if not np.isfinite(P.trace() + x.sum()):
            raise FaultError(DIVERGED)
        return Belief._computed(self._clip(x), symmetric(P)), cross

    def _signals(self, x: Vector, P: Matrix, u: Vector) -> Matrix:
        """The values, and under them their standard deviations."""
        mean, M, _, W, residual_cov = self._propagate(x, P, u, stepping=False)
        variance = (M @ W * M).sum(axis=1) + (
            residual_cov if isinstance(residual_cov, float) else residual_cov.diagonal()
        )
        row = np.concatenate([x, mean, P.diagonal(), variance]).reshape(2, -1)
        if not np.isfinite(row).all():
            raise FaultError(DIVERGED)
        row[1] = np.sqrt(np.maximum(row[1], 0))
        return row

    def _recovered(
        self, before: Checkpoint, reached: Vector, u: Vector, drive: Vector
    ) -> Checkpoint:
        """Where to go on from after a failure, in which the correction had `reached` a state.

        What has been learned is kept, with a wider covariance, as long as there is hope: an input
        may be at fault, or the correction too long. Only repeated failure restarts the estimate.
        """

        def works(x: Vector) -> bool:
            try:
                with np.errstate(all="ignore"):
                    self._dynamics.measurement_jacobian(x, u)
                    self._dynamics.transition_jacobian(x, drive)
            except FaultError:
                return False
            return True

        x, start = before.belief.x, self.start()
        failures, patience = before.memory.get("failures", np.zeros(1)) + 1, _PATIENCE
        if (reached != x).any() and works(x):
            shorter = (x + (reached - x) / 2**halvings for halvings in range(1, 4))
            x, patience = next(filter(works, shorter), x), 10 * _PATIENCE
        if failures[0] >= patience and works(start.belief.x):
            return start
        kept = self._inflate_covariance(before).belief
        return Checkpoint(Belief._computed(x, kept.P), {"failures": failures})

    def _inflate_covariance(self, checkpoint: Checkpoint) -> Checkpoint:
        """The same mean, with at least the initial variances."""
        x, P = checkpoint.belief.x, checkpoint.belief.P
        more = np.maximum(self._initial.P.diagonal() - P.diagonal(), 0)
        return Checkpoint(Belief._computed(x, P + np.diag(more)))

    def _smoothed(
        self,
        posterior: Posterior,
        cross: Matrix,
        after: Belief,
        later: tuple[Vector, Matrix] | None,
    ) -> tuple[Vector, Matrix]:
        if later is None:
            return posterior.x, posterior.P
        std = or_one(after.std)
        gain = (
            np.linalg.lstsq(after.P / std / std[:, None], (cross / std).T, rcond=1e-13)[0].T / std
        )
        return posterior.x + gain @ (later[0] - after.x), posterior.P + gain @ (
            later[1] - after.P
        ) @ gain.T

    def _clip(self, x: Matrix) -> Matrix:
        return np.minimum(np.maximum(x, self._low), self._high)
