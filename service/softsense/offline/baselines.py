"""What plants use in place of a soft sensor, run on the same data under the same rules."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.kernels.wrapping import unwrapped
from softsense.offline.recording import Report
from softsense.sensor.grid import Grid

_BIAS_GAINS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)


def hold_last(reports: Sequence[Report], grid: Grid, samples: Integers) -> Vector:
    """At each of `samples`: of the results reported so far, the one drawn last. NaN if none."""
    taken, latest = _known(reports, grid, samples)
    return np.array([*(reports[at].result.value for at in taken), np.nan])[latest]


def static_regression(
    X: Matrix,
    grid: Grid,
    reports: Sequence[Report],
    scored: Integers,
    start: int | None,
    period: float = 0.0,
) -> Vector:
    """Least squares on `X`, the readings at each result, and a bias that each moves by a share.

    It is fitted to the results drawn before `start`, or to all if that is None. The share is the
    one that does best on the `scored` results, which can only flatter it. NaN if there are too few.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # as from a wild reading
        if (found := _static_regression(X, grid, reports, scored, start, period)) is not None:
            return found
    return np.full(len(scored), np.nan)


def _static_regression(
    X: Matrix,
    grid: Grid,
    reports: Sequence[Report],
    scored: Integers,
    start: int | None,
    period: float,
) -> Vector | None:
    drawn = np.array([report.result.sampled_at for report in reports], dtype=np.int64)
    values = unwrapped(np.array([report.result.value for report in reports]), period)
    fitted = np.ones(len(drawn), np.bool_) if start is None else drawn < start
    X = X[:, ~np.isnan(X[fitted]).all(axis=0)]
    if not len(scored) or fitted.sum() < X.shape[1] + 2:
        return None
    X = np.nan_to_num(X - np.nanmean(X[fitted], axis=0))
    X = np.column_stack([X / np.where(s := X[fitted].std(axis=0), s, np.inf), np.ones(len(X))])
    static = X @ np.linalg.lstsq(X[fitted], values[fitted], rcond=1e-10)[0]
    taken, latest = _known(reports, grid, grid.nearest(drawn[scored]))
    gains, bias = np.array(_BIAS_GAINS), np.zeros((len(taken) + 1, len(_BIAS_GAINS)))
    for step, at in enumerate(taken):  # the last row stays zero, for when none is known
        bias[step] = bias[step - 1] + gains * (values[at] - static[at] - bias[step - 1])
    estimates = static[scored, None] + bias[latest]
    return np.asarray(estimates[:, np.square(estimates - values[scored, None]).sum(0).argmin()])


def _known(reports: Sequence[Report], grid: Grid, samples: Integers) -> tuple[list[int], Integers]:
    """The reports that were the newest when they came; and for each sample, the last of those."""
    usable = [
        max(grid.at_or_after(r.reported_at), grid.nearest(r.result.sampled_at) + 1) for r in reports
    ]
    taken: list[int] = []
    for at in sorted(range(len(reports)), key=usable.__getitem__):
        if not taken or reports[at].result.sampled_at >= reports[taken[-1]].result.sampled_at:
            taken.append(at)
    return taken, np.searchsorted([usable[at] for at in taken], samples, side="right") - 1


def held_readings(readings: Matrix, samples: Integers) -> Matrix:
    found = np.full((len(samples), readings.shape[1]), np.nan)
    for column, values in enumerate(readings.T):
        rows = np.flatnonzero(~np.isnan(values))
        found[:, column] = np.append(values[rows], np.nan)[
            np.searchsorted(rows, samples, "right") - 1
        ]
    return found
