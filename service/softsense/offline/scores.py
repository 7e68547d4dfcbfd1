"""How near a backtest came to the lab."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.offline.backtest import Backtest
from softsense.offline.recording import Recording, Report
from softsense.sensor.grid import Grid
from softsense.sensor.lab import variance_of

_Z_95 = 1.959963984540054


@dataclass(frozen=True)
class Score:
    """A figure is None where there is no result to work it out from."""

    count: int
    rmse: float | None
    bias: float | None  # estimate minus lab
    coverage_95: float | None
    rmse_hold_last: float | None
    unscored: int  # results for whose time the computation had failed


def score(
    config: SensorConfig, recording: Recording, backtest: Backtest, start: int | None
) -> dict[str, Score]:
    """For each lab measurement, over the results drawn from `start` on."""
    grid, scores = recording.grid, {}
    for name, at in config.labs.items():
        column = len(config.states) + at
        reports = [report for report in recording.reports if report.result.measurement == name]
        hold = _HoldLast(reports, grid)
        errors, inside, hold_errors, unscored = [], [], [], 0
        for result in (report.result for report in reports):
            sample = grid.nearest(result.sampled_at)
            if not 0 <= sample < len(backtest.values):
                continue
            if start is not None and result.sampled_at < start:
                continue
            error = backtest.values[sample, column] - result.value
            if np.isnan(error):
                unscored += 1
                continue
            std = np.hypot(backtest.stds[sample, column], np.sqrt(variance_of(config, result)))
            errors.append(error)
            inside.append(float(abs(error) <= _Z_95 * std))
            if (held := hold.at(sample)) is not None:
                hold_errors.append(held - result.value)
        scores[name] = Score(
            len(errors), _rms(errors), _mean(errors), _mean(inside), _rms(hold_errors), unscored
        )
    return scores


class _HoldLast:
    """The plant's usual stand-in: of the results reported so far, the one drawn last."""

    def __init__(self, reports: list[Report], grid: Grid) -> None:
        def usable_from(report: Report) -> int:
            drawn = grid.nearest(report.result.sampled_at)
            return max(grid.at_or_after(report.reported_at), drawn + 1)

        self._from, self._values, newest = [], [], -np.inf
        for report in sorted(reports, key=usable_from):
            if report.result.sampled_at >= newest:
                newest = report.result.sampled_at
                self._from.append(usable_from(report))
                self._values.append(report.result.value)

    def at(self, sample: int) -> float | None:
        known = bisect_right(self._from, sample)
        return self._values[known - 1] if known else None


def _mean(numbers: list[float]) -> float | None:
    return float(np.mean(numbers)) if numbers else None


def _rms(numbers: list[float]) -> float | None:
    return float(np.hypot.reduce([0.0, *numbers]) / np.sqrt(len(numbers))) if numbers else None
