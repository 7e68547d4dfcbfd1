"""How near a backtest came to the lab."""

from dataclasses import dataclass, replace

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Integers, Vector
from softsense.estimation.kernels.wrapping import shortest, unwrapped
from softsense.offline.backtest import Backtest
from softsense.offline.baselines import held_readings, hold_last, static_regression
from softsense.offline.recording import Recording
from softsense.sensor.lab import variance_of
from softsense.sensor.quality import Grades, Quality

Z_95 = 1.959963984540054


@dataclass(frozen=True)
class Score:
    """A score is None where there is no result to work it out from."""

    count: int
    rmse: float | None
    bias: float | None  # estimate minus lab
    coverage_95: float | None
    rmse_hold_last: float | None
    rmse_static_regression: float | None
    unscored: int  # results for whose time the computation had failed
    count_good: int  # those drawn while quality was good
    rmse_good: float | None


@dataclass(frozen=True)
class Comparison:
    """One lab measurement's scored results, in the order of their drawing."""

    times: Integers
    lab: Vector
    estimate: Vector
    std: Vector  # of the difference, so with the lab's own noise
    held: Vector
    static: Vector
    unscored: int
    quality: Grades
    period: float = 0.0  # at which the results wrap

    @property
    def errors(self) -> Vector:
        return shortest(self.estimate - self.lab, self.period)

    def shared_with(self, other: "Comparison") -> "Comparison":
        """Without the results at which either had failed, or had bad quality."""
        is_up = other.quality != Quality.BAD
        theirs = {*zip(other.times[is_up].tolist(), other.lab[is_up].tolist(), strict=True)}
        mine = zip(self.times.tolist(), self.lab.tolist(), strict=True)
        kept = np.array([result in theirs for result in mine], np.bool_)
        kept &= self.quality != Quality.BAD
        arrays = {key: each[kept] for key, each in vars(self).items() if np.ndim(each)}
        return replace(self, **arrays)

    def coverage(self, z: float) -> float | None:
        return float(np.mean(np.abs(self.errors) <= z * self.std)) if len(self.lab) else None

    def score(self) -> Score:
        rivals = (
            _rms(shortest(rival - self.lab, self.period)) for rival in (self.held, self.static)
        )
        bias = float(self.errors.mean()) if len(self.lab) else None
        scores = _rms(self.errors), bias, self.coverage(Z_95), next(rivals), next(rivals)
        good = self.errors[self.quality == Quality.GOOD]
        return Score(len(self.lab), *scores, self.unscored, len(good), _rms(good))


def compare(
    config: SensorConfig, recording: Recording, backtest: Backtest, start: int | None
) -> dict[str, Comparison]:
    """For each lab measurement, over the results drawn from `start` on."""
    grid, found = recording.grid, {}
    for column, name in enumerate(config.labs):
        every = [report for report in recording.reports if report.result.measurement == name]
        reports = sorted(
            (r for r in every if 0 <= grid.nearest(r.result.sampled_at) < len(backtest.values)),
            key=lambda report: report.result.sampled_at,
        )
        times = np.array([report.result.sampled_at for report in reports], dtype=np.int64)
        due = np.flatnonzero(times >= start) if start is not None else np.arange(len(times))
        scored = due[~np.isnan(backtest.values[grid.nearest(times[due]), column])]
        results, samples = [reports[at].result for at in scored], grid.nearest(times[scored])
        noise = np.sqrt([variance_of(config, result) for result in results])
        readings = held_readings(recording.readings, grid.nearest(times))
        signal = config.measurements[config.labs[name]]
        span, period = round(signal.averaged_over / grid.step), signal.wraps_at
        values = _at(backtest.values[:, column], samples, span, period)
        stds = _at(backtest.stds[:, column], samples, span, 0)
        found[name] = Comparison(
            times[scored],
            np.array([result.value for result in results]),
            values,
            np.hypot(stds, noise),
            hold_last(every, grid, samples),
            static_regression(readings, grid, reports, scored, start, period),
            len(due) - len(scored),
            backtest.unaided_quality[samples],
            period,
        )
    return found


def _at(series: Vector, samples: Integers, span: int, period: float) -> Vector:
    """For a composite, the mean over the `span` up to each sample."""
    if span <= 1:
        return series[samples]
    spans = (series[max(at - span + 1, 0) : at + 1] for at in samples.tolist())
    return np.array([unwrapped(each, period).mean() for each in spans])


def format_number(value: float) -> str:
    return f"{value:.6f}" if 1e-3 <= abs(value) < 1e3 else f"{value:.6g}"


def _rms(numbers: Vector) -> float | None:
    numbers = numbers[np.isfinite(numbers)]
    return float(np.hypot.reduce([0.0, *numbers]) / np.sqrt(len(numbers))) if len(numbers) else None
