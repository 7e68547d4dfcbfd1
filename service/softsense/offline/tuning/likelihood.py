"""The likelihood of a recording under a sensor, with each lab result taken on time."""

from dataclasses import astuple, dataclass, replace
from itertools import compress

import numpy as np

from softsense.config.schema import SensorConfig, periods_of
from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.core.interface import Block, Estimator, LabValues
from softsense.estimation.fitted.estimator import FittedEstimator
from softsense.estimation.gating import GatedEstimator
from softsense.estimation.kernels.wrapping import turns
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.estimation.nonlinear.base import NonlinearProblem
from softsense.estimation.nonlinear.extended import ExtendedEstimator
from softsense.offline.outliers import fault_codes, spikes
from softsense.offline.recording import Recording
from softsense.sensor.lab import CountingResults, LabResult
from softsense.sensor.screening import Screen

WILD = 6.0  # deviations; past this an innovation costs its log, so that a spike decides nothing
_AT_ONCE = 4096  # samples
_MOST_KEPT = 100_000  # innovations


@dataclass(frozen=True)
class Likelihood:
    failed: int  # samples
    cost: float  # minus the log-likelihood
    wild: int
    innovations: Vector  # of some readings, each over its deviation; 0 where the sample failed
    stds: Vector
    weights: Vector  # for how many readings each stands


class Evaluator:
    def __init__(self, config: SensorConfig, recording: Recording) -> None:
        screen, grid, m = Screen(config), recording.grid, len(config.inputs)
        readings = recording.readings.copy()
        for column in readings.T[: len(config.read_inputs)]:
            column[fault_codes(column)] = np.nan
        usable = screen.usable(screen.start(), readings)
        # The run begins once every input that is ever read has been.
        self._first = int(usable[:, :m].argmax(axis=0).max(initial=0))
        count, held = len(usable), screen.start()
        self._u, self._y = np.empty((count, m)), np.empty((count, len(config.measurements)))
        self._unsettled = np.zeros(count, np.bool_)  # a lost input would be taken for noise
        resting = np.zeros(count, np.bool_)
        for start in range(0, count, _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            screened = screen.apply(held, start, readings[rows], self._first)
            self._u[rows], self._y[rows], held = screened.u, screened.y, screened.screening
            self._unsettled[rows], resting[rows] = screened.unsettled, screened.resting
        self.spikes = 0
        self._periods = periods_of(config.measurements)
        for column, period in zip(self._y.T, self._periods.tolist(), strict=True):
            wild = spikes(column, period)
            column[wild], self.spikes = np.nan, self.spikes + int(wild.sum())
        results = sorted((r.result for r in recording.reports), key=lambda r: r.sampled_at)
        down = {*np.flatnonzero(resting).tolist()}
        results = [result for result in results if grid.nearest(result.sampled_at) not in down]
        sound: list[LabResult] = []
        for name, at in config.labs.items():
            own = [result for result in results if result.measurement == name]
            wild = spikes(np.array([result.value for result in own]), float(self._periods[at]))
            sound += compress(own, ~wild)
        self.spikes += len(results) - len(sound)
        self._drive = None
        if config.holds_previous.any():
            self._drive = np.where(
                config.holds_previous, np.vstack([self._u[1:], self._u[-1:]]), self._u
            )
        self._results = CountingResults.of(sound)
        lab = self._results.values(config, grid, 0, count)
        self._is_read = ~np.isnan(self._y)
        self._is_read[lab.row, lab.measurement] = True
        self._is_read[self._unsettled] = self._is_read[: self._first] = False
        self.counts = self._is_read.sum(axis=0)
        self._kept, self._weights = _thinned(self._is_read)
        self._labs: dict[int, tuple[Block, Vector]] = {}
        for start in range(self._first, count, _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            values = self._results.values(config, grid, start, min(start + _AT_ONCE, count))
            drive = None if self._drive is None else self._drive[rows]
            extra = values.variance - config.model.R.diagonal()[values.measurement]
            self._labs[start] = (
                Block(self._u[rows], self._y[rows], values, drive, resting[rows]),
                np.maximum(extra, 0),
            )

    def __call__(self, config: SensorConfig) -> Likelihood:
        estimator, first = _filter_of(config), self._first
        checkpoint = estimator.start(config.first_belief(self._y[first], self._u[first]))
        failed, cost, wild, kept, repeated = 0, 0.0, 0, list[Matrix](), list[Matrix]()
        for start, (block, extra) in self._labs.items():
            rows = slice(start, start + _AT_ONCE)
            variance = config.model.R.diagonal()[block.lab.measurement] + extra
            lab, repeats = _merged(replace(block.lab, variance=variance), self._periods)
            run = estimator.advance(checkpoint, replace(block, lab=lab), report_all=False)
            is_sound = ~run.failed[:, None] & ~np.isnan(run.normalized_innovations)
            z = np.where(is_sound, run.normalized_innovations, 0)
            std = np.where(is_sound, run.innovation_stds, 1)
            counts = is_sound & self._is_read[rows]
            squares = np.concatenate([z[counts], repeats[0]]) ** 2
            far = squares > WILD**2
            squares[far] = WILD**2 * (1 + np.log(squares[far] / WILD**2))
            cost += (squares.sum() + len(squares) * np.log(2 * np.pi)) / 2
            cost += np.log(std[counts]).sum() + np.log(repeats[1]).sum()
            kept.append(np.array([z[self._kept[rows]], std[self._kept[rows]]]))
            repeated.append(repeats)
            failed, wild = failed + int(run.failed.sum()), wild + int(far.sum())
            checkpoint = run.checkpoint
        both = np.hstack(kept + repeated)
        weights = np.pad(self._weights, (0, both.shape[1] - len(self._weights)), constant_values=1)
        return Likelihood(failed, float(cost), wild, both[0], both[1], weights)


def _merged(lab: LabValues, periods: Vector) -> tuple[LabValues, Matrix]:
    """One value for the repeats of a sample; and each repeat's innovation, with its deviation."""
    order = np.lexsort((lab.measurement, lab.row))
    row, which, value, variance = (a[order] for a in astuple(lab)[:4])
    is_repeat = (np.diff(row, prepend=-1) == 0) & (np.diff(which, prepend=-1) == 0)
    repeats = []
    for at in np.flatnonzero(is_repeat).tolist():
        e, s = value[at] - value[at - 1], variance[at] + variance[at - 1]
        e -= turns(e, periods[which[at]])
        repeats.append((e / np.sqrt(s), np.sqrt(s)))
        value[at] = value[at - 1] + e * variance[at - 1] / s
        variance[at] *= variance[at - 1] / s
    last = ~np.roll(is_repeat, -1)
    merged = LabValues(row[last], which[last], value[last], variance[last])
    return merged, np.array(repeats).reshape(-1, 2).T


def _filter_of(config: SensorConfig) -> Estimator:
    """Only a Kalman filter's innovations give the likelihood, and the extended one is quick.

    A gate would make the likelihood jump.
    """
    choice, own = config.choice, config.estimator
    if isinstance(own, FittedEstimator):
        rules = [replace(each.rules, gate=np.inf) for each in own.trackers]
        return FittedEstimator(own.model, rules, config.initial, config.window_samples)
    if choice.type == "kalman" and choice.gain == "time_varying":
        return own.inner if isinstance(own, GatedEstimator) else own
    periods = periods_of(config.measurements)
    if config.dynamics is None:
        return KalmanEstimator(config.model, config.initial, periods=periods)
    low, high = np.array([state.bounds for state in config.states]).T
    return ExtendedEstimator(
        NonlinearProblem(config.dynamics, config.model, config.initial, low, high, periods, False)
    )


def _thinned(is_read: Flags) -> tuple[Flags, Vector]:
    """Some of each measurement's readings, and for how many each one stands."""
    strides = np.maximum(-(-is_read.sum(axis=0) * is_read.shape[1] // _MOST_KEPT), 1)
    kept = np.empty_like(is_read)
    for column, stride in enumerate(strides.tolist()):
        kept[:, column] = is_read[:, column] & ((is_read[:, column].cumsum() - 1) % stride == 0)
    return kept, np.broadcast_to(strides.astype(np.float64), kept.shape)[kept]
