"""The unscented Kalman filter, with van der Merwe's scaled points."""

import math
from contextlib import suppress

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector, root_of
from softsense.estimation.nonlinear.base import Image, Setting
from softsense.estimation.nonlinear.extended import LinearisingEstimator
from softsense.estimation.symbolic.dynamics import FaultError

_LEAST_REACH = 0.01
_SHRINKS = (1.0, 0.1)  # of the spread, tried in turn while a point is outside the model


class UnscentedEstimator(LinearisingEstimator):
    """By default the points lie at most sqrt(3) standard deviations out, however many states."""

    def __init__(self, setting: Setting, alpha: float | None, beta: float, kappa: float) -> None:
        super().__init__(setting)
        size = len(setting.low) + kappa
        self._alpha = min(1.0, math.sqrt(3 / size)) if alpha is None else alpha
        self._spread, self._beta = self._alpha * math.sqrt(size), beta

    def _image(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Image:
        try:
            root = np.asarray(np.linalg.cholesky(P))
        except np.linalg.LinAlgError:
            root = root_of(P)
        # Pairs of points are drawn in until they fit inside the bounds and the model's domain.
        # On the very edge there is no room for any, and the slope there must serve.
        room = np.minimum(x - self._low, self._high - x)[:, None]
        fit = np.where(root != 0, room / np.abs(np.where(root != 0, root, 1.0)), np.inf).min(axis=0)
        reach = np.minimum(0.99 * fit, self._spread)[:, None]
        through = self._dynamics.step if stepping else self._dynamics.read
        for shrink in _SHRINKS if reach.min() >= _LEAST_REACH * self._spread else ():
            offsets = shrink * reach * root.T
            with suppress(FaultError):
                found = through(np.vstack([x, x + offsets, x - offsets]), u)
                break
        else:
            return super()._image(x, P, u, stepping=stepping)
        centre, above, below = np.split(found, [1, len(x) + 1])
        # The usual weighted sums, regrouped into terms that cannot be negative.
        reach = shrink * reach
        bends = ((above + below) / 2 - centre) / reach
        shift = (bends / reach).sum(axis=0)
        rest = bends.T @ bends + (self._beta - self._alpha**2) * np.outer(shift, shift)
        return Image(centre[0] + shift, ((above - below) / 2 / reach).T, root, self._identity, rest)
