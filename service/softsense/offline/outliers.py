"""Readings that no fit should see. One of them moves a filter's state, and so spoils many."""

import numpy as np
from scipy.ndimage import median_filter

from softsense.estimation.core.arrays import Flags, Vector
from softsense.estimation.kernels.wrapping import unwrapped

_FAULT_CODES = (999, 999.25, 999.9, 9999, 99999, 999999, 32767, 32768, 65535)
_FAR = 3  # spreads of the other readings
_STUCK = 5  # readings
_SPIKE = 8  # large steps from one reading to the next; that is 18 deviations of pure noise
_FEWEST = 20


def far_cluster(values: Vector) -> Flags:
    """The readings that stand together far from most others, as in a shutdown. NaN is none."""
    known = np.sort(values[~np.isnan(values)])
    if len(known) >= _FEWEST:
        gaps = np.diff(known)
        cut = _STUCK + int(gaps[_STUCK - 1 : 1 - _STUCK].argmax())
        few, most = sorted((known[:cut], known[cut:]), key=len)
        own, spread = (np.ptp(np.quantile(part, [0.02, 0.98])) for part in (few, most))
        if own < spread / 2 and gaps[cut - 1] > _FAR * spread:
            return np.asarray((values >= few[0]) & (values <= few[-1]))
    return np.zeros(len(values), np.bool_)


def fault_codes(values: Vector) -> Flags:
    """Numbers such as -9999, which stand for no reading."""
    size = np.abs(values)
    is_code = np.isin(size, _FAULT_CODES) | (size >= 1e30)
    rest = values[~is_code & ~np.isnan(values)]
    if not len(rest):
        return size >= 1e30
    low, high = rest.min(), rest.max()
    return np.asarray(is_code & ((values < 2 * low - high) | (values > 2 * high - low)))


def spikes(values: Vector, period: float = 0.0) -> Flags:
    """Fault codes, and one or two readings that leave their neighbours far behind. A step stays."""
    found = fault_codes(values)
    rows = np.flatnonzero(~np.isnan(values) & ~found)
    values = unwrapped(np.where(found, np.nan, values), period)
    steps = np.abs(np.diff(values[rows]))
    if len(rows) >= _FEWEST and steps.any():
        large = max(np.quantile(steps, 0.9), np.median(steps[steps > 0]))
        usual = median_filter(values[rows], 5, mode="mirror")
        found[rows] = np.abs(values[rows] - usual) > _SPIKE * large
    return found
