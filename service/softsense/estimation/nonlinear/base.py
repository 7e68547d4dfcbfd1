"""What the nonlinear estimators share: the loop over samples, failures, and smoothing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from softsense.estimation.core.arrays import EPS, Integers, Matrix, Vector, symmetric
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.interface import Block, Caution, Checkpoint, Fault, FilterRun
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.core.scaling import or_one
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.estimation.nonlinear.compiled_loop import Samples
from softsense.estimation.nonlinear.extended_steps import Rules
from softsense.estimation.nonlinear.innovations import cholesky, remove_jumps, whiten
from softsense.estimation.symbolic.dynamics import Dynamics, FaultError, LinearDynamics

Memory: TypeAlias = Mapping[str, Matrix]
Reports: TypeAlias = tuple[Matrix, Matrix, Matrix]  # signals, innovations, and the lab's
COLLAPSED = "collapsed"  # in a memory: for how many more samples each measurement has that caution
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


class Posterior(NamedTuple):
    """A belief at (k|k), with the process noise: its mean, its covariance, and that with x."""

    x: Vector
    P: Matrix
    w: Vector
    Q: Matrix
    P_xw: Matrix | None
    normalized_innovations: Matrix  # each over its standard deviation; and under them, those
    log_likelihood: float


class Onward(NamedTuple):
    after: Checkpoint
    cross: Matrix  # the covariance of this state with the next; it may be empty unless traced
    reported: Matrix  # the values, and under them their standard deviations
    ahead: Matrix  # the same at (k+1|k), if the problem is predictive


@dataclass(frozen=True)
class NonlinearProblem:
    """What a nonlinear estimator works on. Of `noise`, only G, Q, R and S count."""

    dynamics: Dynamics
    noise: LinearModel
    initial: Belief
    low: Vector
    high: Vector
    periods: Vector  # at which each reading wraps
    is_predictive: bool  # whether it will be asked to report ahead


def thin(root: Matrix) -> Matrix:
    """Without its columns of zeros."""
    return np.ascontiguousarray(root[:, root.any(axis=0)])


def _flat(block: Block) -> Samples:
    u, y, lab = np.ascontiguousarray(block.u), np.ascontiguousarray(block.y), block.lab
    drive = u if block.drive is None else np.ascontiguousarray(block.drive)
    ends = lab.row.searchsorted(np.arange(len(y) + 1))
    return Samples(u, drive, y, ends, lab.measurement, lab.value, lab.variance)


def checked_count(name: str, value: float, least: int, most: int, advice: str = "") -> int:
    if not (isinstance(value, Real) and least <= value <= most and value == int(value)):
        raise ModelError(name, f"must be a whole number from {least:,} to {most:,}.{advice}")
    return int(value)


class NonlinearEstimator(ABC):
    warm_up = 0
    _has_cautions = False
    _has_loop = True  # a compiled one, which does all that it does to an ordinary sample

    def __init__(self, problem: NonlinearProblem) -> None:
        self._dynamics, self._noise, self._initial = (
            problem.dynamics,
            problem.noise,
            problem.initial,
        )
        self._low, self._high = problem.low.copy(), problem.high.copy()
        self._ahead, self._periods = problem.is_predictive, problem.periods
        self._wraps = bool(problem.periods.any())
        self._GQGt = symmetric(self._noise.G @ self._noise.Q @ self._noise.G.T)
        R = self._noise.R
        self._is_curved = np.isin(np.arange(len(R)), [*self._dynamics.curved])
        is_plain = not (self._noise.S.any() or (R - np.diag(R.diagonal())).any())
        self._recorded = self._dynamics.recorded if is_plain else None
        arrays = self._GQGt, R.diagonal(), self._low, self._high, self._periods
        GQGt, variance, low, high, periods = (np.array(a, order="C") for a in arrays)
        self._rules = Rules(GQGt, variance, low, high, periods, self._is_curved, self._ahead)
        self._online = self._subset(np.arange(len(self._periods)))
        self.segment_samples = 32 if len(self._low) <= _SMALL_MODEL else 256

    @abstractmethod
    def _estimate(
        self, before: Checkpoint, u: Vector, drive: Vector, readings: Readings, sample: int
    ) -> tuple[Posterior, Memory]:
        """Use one sample's readings. Also returns what `_go_on` needs beside the belief."""

    @abstractmethod
    def _go_on(
        self, posterior: Posterior, memory: Memory, u: Vector, drive: Vector, *, traced: bool
    ) -> Onward:
        """Signals that are not reported are worked out too, since they may be what fails."""

    @abstractmethod
    def _signals(self, x: Vector, P: Matrix, u: Vector) -> Matrix:
        """For a Gaussian belief: the values, and under them their standard deviations."""

    def _run_compiled(
        self, before: Checkpoint, data: Samples, first: int, k: int, ahead: bool, reports: Reports
    ) -> tuple[int, Checkpoint, Posterior] | None:
        """Run from sample k in a compiled loop, up to the first sample that needs more care.

        Returns that sample, the checkpoint before it, and the last correction with the stretch's
        log-likelihood; or None if no sample was run. `first` is the number of the block's first.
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
        count, data = len(block.y), _flat(block)
        first = 0 if report_all else count - 1
        signals = np.full((2, count - first, self._signal_count), np.nan)
        innovations = np.full((2, *block.y.shape), np.nan)
        of_lab = np.full((2, len(block.lab.row)), np.nan)
        failed, log_likelihood = np.zeros(count, dtype=np.bool_), 0.0
        m, cautions = block.u.shape[1], None
        if self._has_cautions:
            cautions = np.zeros((count - first, m + block.y.shape[1]), np.int64)
        lab_ends = data.lab_ends.tolist()
        reports = signals, innovations, of_lab
        fault: Fault | None = None
        k = -1
        while (k := k + 1) < count:
            if trace is None and (
                stretch := self._run_compiled(checkpoint, data, block.first, k, ahead, reports)
            ):
                k, checkpoint, posterior = stretch
                log_likelihood, fault = log_likelihood + posterior.log_likelihood, None
                if k == count:
                    break
            u, drive, lab = data.u[k], data.drive[k], slice(lab_ends[k], lab_ends[k + 1])
            readings = self._readings(block, k, lab)
            fault = None
            reached = checkpoint.belief.x
            try:
                with np.errstate(all="ignore"):
                    sample = block.first + k
                    posterior, memory = self._estimate(checkpoint, u, drive, readings, sample)
                    reached = posterior.x
                    onward = self._go_on(posterior, memory, u, drive, traced=trace is not None)
            except (FaultError, np.linalg.LinAlgError) as error:
                fault = error.fault if isinstance(error, FaultError) else Fault(DIVERGED, None)
                failed[k] = True
                if isinstance(error, _WildReadingError):
                    checkpoint = self._inflate_covariance(checkpoint)
                else:
                    checkpoint = self._recovered(checkpoint, reached, u, drive)
            else:
                checkpoint, log_likelihood = onward.after, log_likelihood + posterior.log_likelihood
                if k >= first:
                    signals[:, k - first] = onward.ahead if ahead else onward.reported
                    if cautions is not None and COLLAPSED in checkpoint.memory:
                        cautions[k - first, m:][checkpoint.memory[COLLAPSED] > 0] = (
                            Caution.COLLAPSED
                        )
                innovations[:, k, readings.rows] = posterior.normalized_innovations
                if results := lab.stop - lab.start:
                    of_lab[:, lab] = posterior.normalized_innovations[:, -results:]
            if trace is not None:
                trace.append(None if fault else (posterior, onward.cross, checkpoint.belief))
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
            cautions=cautions,
        )

    def _readings(self, block: Block, k: int, lab: slice) -> Readings:
        y = block.y[k]
        rows = (y == y).nonzero()[0]
        R, S = self._online if len(rows) == len(y) else self._subset(rows)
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

    def _unread(self, belief: Belief) -> Posterior:
        Q = self._noise.Q
        return Posterior(belief.x, belief.P, np.zeros(len(Q)), Q, None, np.zeros((2, 0)), 0.0)

    def _subset(self, rows: Integers) -> tuple[Matrix, Matrix]:
        return self._noise.R.take(rows, 0).take(rows, 1), self._noise.S.take(rows, 1)

    def _whitened(
        self, readings: Readings, expected: Vector, spread: Matrix
    ) -> tuple[Vector, Matrix, Matrix, float]:
        """For readings with this mean and covariance: their innovations, the root of that
        covariance, each innovation as a `Posterior` has it, and the log-likelihood."""
        e, root, seen = (
            readings.values - expected,
            np.empty(spread.shape),
            np.empty((2, len(spread))),
        )
        if ((EPS * e) ** 2 > readings.R.diagonal()).any():
            is_wild = np.abs(readings.values).max() > 1e3 * np.abs(expected).max()
            raise _WildReadingError("A reading is wild.") if is_wild else FaultError(DIVERGED)
        if not cholesky(spread, root):
            raise FaultError(DIVERGED)
        return e, root, seen, whiten(root, e, self._periods[readings.rows], seen)

    def _read_each(self, X: Matrix, x: Vector, u: Vector) -> Matrix:
        """The measurements and outputs of points around x, with no jump between them."""
        Y = self._dynamics.read_each(X, u, self._signal_count - len(x))
        if self._wraps:
            y, jacobian = self._dynamics.measurement_jacobian(x, u)
            remove_jumps(Y, X, x, y.copy(), jacobian.copy(), self._periods)
        return Y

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
