"""What a history says of how its tags move together, and how far each strays when it is healthy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.fitted import input_check as ic
from softsense.estimation.fitted import tag_state as ts
from softsense.estimation.fitted.tag_state import Check

_CLIP, _RIDGE = 6.0, 1e-3
_WORTH = 0.1  # the least gain in the log of an input's precision, for one more witness
_LEAST_GATE, _MOST_GATE, _GATE_SHARE, _GATE_MARGIN = 4.0, 8.0, 0.005, 1.2
_JUMP_EVERY, _JUMP_MARGIN, _LEAST_JUMP = 100, 1.5, 1.0  # lab intervals; a factor; deviations
_AT_ONCE = 4096  # samples


@dataclass(frozen=True)
class TagFit:
    check: Check
    mean: Vector
    slow_variance: Vector


def best_witnesses(needed: Matrix, others: Matrix, most: int) -> list[int]:
    """Rows of `others`, each the one that then adds most to what is known of the needed tags."""
    both = np.clip(np.vstack([needed, others]), -_CLIP, _CLIP)
    both -= both.mean(axis=1, keepdims=True)
    count, variances = len(needed), both.var(axis=1) + _RIDGE
    chosen, cross = list(range(count)), both[:count] @ both.T / both.shape[1]
    while count and len(chosen) < count + min(most, len(others)):
        Q = np.linalg.inv(cross[:, chosen] + _RIDGE * np.eye(len(chosen)))
        weights = Q @ cross
        left = np.maximum(variances - (weights * cross).sum(axis=0), _RIDGE)
        gains = np.log1p(weights[:count] ** 2 / left / Q.diagonal()[:count, None])
        gains[:, chosen] = 0
        best = int(gains.sum(axis=0).argmax())
        if gains[:, best].max() < _WORTH:
            break
        chosen.append(best)
        cross = np.vstack([cross, both[best] @ both.T / both.shape[1]])
    return [at - count for at in chosen[count:]]


def fit_tags(Z: Matrix, resting: Flags, interval: float) -> TagFit:
    """Z has a row for each sample, and NaN for a reading that cannot be used.

    The check is run over the history: first wide open, to find its limits, and then with them.
    """
    n = Z.shape[1]
    some = np.clip(Z[~resting][:: max(int((~resting).sum()) // 20_000, 1)], -_CLIP, _CLIP)
    known = np.maximum(np.isfinite(some).sum(axis=0), 1)
    mean = np.nansum(some, axis=0) / known
    deviations = np.nan_to_num(some - mean) * np.sqrt(len(some) / known)
    covariance = deviations.T @ deviations / len(some) + _RIDGE * np.eye(n)
    wide = np.full(n, 2 * _MOST_GATE)
    check = Check(
        wide, np.full(n, math.inf), np.zeros(n), np.zeros(n, np.bool_), covariance, interval
    )
    _, _, residuals = _run(check, mean, np.ones(n), Z, resting)

    gate, jump, persistence, slow = (
        np.array([_limits(r, interval) for r in residuals.T]).reshape(n, 4).T
    )
    check = check._replace(gate=gate.copy(), jump=jump.copy(), persistence=persistence.copy())
    state, moments, _ = _run(check._replace(gate=wide), mean, slow, Z, resting)
    check = check._replace(covariance=(moments[0] + covariance) / 2)
    return TagFit(check, state[ts.MEAN], np.maximum(slow, state[ts.SLOW_VARIANCE]))


def _run(
    check: Check, mean: Vector, slow_variance: Vector, Z: Matrix, resting: Flags
) -> tuple[Matrix, Matrix, Matrix]:
    """A lasting change is accepted after a lab interval, as the lab would have borne it out."""
    state, moments = ts.first_state(check, mean, slow_variance)
    residuals, step = np.empty(Z.shape), min(max(round(check.interval), 4), _AT_ONCE)
    for start in range(0, len(Z), step):
        rows = slice(start, start + step)
        found = ic.run(check, state, moments, Z[rows], resting[rows])
        residuals[rows] = np.where(resting[rows, None], np.nan, found[ic.RESIDUAL])
        is_lasting = (state[ts.VERDICT] >= ts.SUSPECT) & (state[ts.AGE] > step)
        if is_lasting.any():
            ts.accept(state, moments, is_lasting, may_return=False)
    return state, moments, residuals


def _limits(r: Vector, interval: float) -> Sequence[float]:
    """One tag's gate, jump, persistence and slow variance, from its residuals."""
    steps, read = np.abs(np.diff(r)), np.abs(r[np.isfinite(r)])
    steps, lag = steps[np.isfinite(steps)], max(round(interval / 2), 1)
    if len(read) < 2 or len(r) <= lag:
        return _MOST_GATE, 4 * _MOST_GATE, 0.5, 1.0
    gate = np.clip(_GATE_MARGIN * np.quantile(read, 1 - _GATE_SHARE), _LEAST_GATE, _MOST_GATE)
    rare = np.quantile(steps, 1 - 1 / (_JUMP_EVERY * interval)) if len(steps) else _MOST_GATE
    r = np.clip(r, -_LEAST_GATE, _LEAST_GATE)
    products, square = r[lag:] * r[:-lag], float(np.nanmean(r**2)) + 1e-9
    alike = float(np.nanmean(products)) / square if np.isfinite(products).any() else 0.5
    means = np.cumsum(np.nan_to_num(r))
    span = min(max(round(interval), 8), len(r) - 1)
    slow = float(np.mean(((means[span:] - means[:-span]) / span) ** 2))
    jump = max(_JUMP_MARGIN * float(rare), _LEAST_JUMP)
    return round(float(gate), 1), jump, min(max(alike, 0.05), 0.999) ** (1 / lag), slow
