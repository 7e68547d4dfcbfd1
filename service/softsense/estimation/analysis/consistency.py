"""Whether a filter's innovations are as its model says they should be."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri

from softsense.estimation.core.arrays import Matrix, Vector, checked
from softsense.estimation.core.errors import ModelError


@dataclass(frozen=True, eq=False, kw_only=True)
class Consistency:
    """Tests on K samples of p normalised innovations.

    Attributes
    ----------
    nis : (K,) ndarray
        Each sample's normalised innovation squared; NaN where it had no reading.
    mean_nis : float
        For each reading. It is near 1 if the noise is as modelled, and above if it is larger.
    mean_nis_bounds : (float, float)
        Where `mean_nis` falls 95 % of the time if they are right.
    autocorrelation : (lags, p) ndarray
        Of each measurement's successive readings, from lag 1. NaN if it has too few.
    whiteness : (p,) ndarray
        The p-value of the Ljung-Box test. A small one says that the model misses some dynamics.
    """

    nis: Vector
    mean_nis: float
    mean_nis_bounds: tuple[float, float]
    autocorrelation: Matrix
    whiteness: Vector


def consistency(normalized_innovations: ArrayLike, lags: int = 10) -> Consistency:
    """Test `FilterResult.normalized_innovations`."""
    e = checked("normalized_innovations", normalized_innovations, (None, None), missing=True)
    present = ~np.isnan(e)
    count = int(present.sum())
    if not count or lags < 1:
        raise ModelError("normalized_innovations", "must hold a reading, and lags be at least 1.")
    autocorrelation, whiteness = np.full((lags, e.shape[1]), np.nan), np.full(e.shape[1], np.nan)
    shifts = np.arange(1, lags + 1)
    for column in range(e.shape[1]):
        series = e[present[:, column], column]
        if (length := len(series)) > lags and np.ptp(series) > 0:
            series = series - series.mean()
            found = np.array([series[lag:] @ series[:-lag] for lag in shifts]) / (series @ series)
            statistic = length * (length + 2) * (found**2 / (length - shifts)).sum()
            autocorrelation[:, column], whiteness[column] = found, chdtrc(lags, statistic)
    return Consistency(
        nis=np.where(present.any(axis=1), np.nansum(e**2, axis=1), np.nan),
        mean_nis=float(np.nansum(e**2)) / count,
        mean_nis_bounds=(float(chdtri(count, 0.975)) / count, float(chdtri(count, 0.025)) / count),
        autocorrelation=autocorrelation,
        whiteness=whiteness,
    )
