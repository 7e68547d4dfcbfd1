"""The scale on which a lab result is modelled: its own, a logarithm, or a logit.

    none:  g(y) = y        log:  g(y) = log y        logit:  g(y) = log(y / (top - y))

Outside `low` to `high`, g goes on along its tangent. So a result of 0 has a finite value, and an
extrapolation grows in a straight line and not exponentially. The model sees (g - centre) / scale.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Vector
from softsense.estimation.core.jit import jit

KINDS = ("none", "log", "logit")
NONE, LOG, LOGIT = range(3)
_FURTHEST = 1e6  # deviations of the history; a result beyond counts as if there


class Transform(NamedTuple):
    kind: int
    top: float
    low: float
    high: float
    centre: float
    scale: float

    @classmethod
    def fitted(cls, kind: int, values: Vector, top: float = 0.0) -> "Transform":
        """With a mean of 0 and a deviation of 1 for these results."""
        low, high = 0.0, 0.0
        if kind != NONE:
            low, high = _knee(values), float(values.max())
        if kind == LOGIT:
            high = top - _knee(top - values)
        g = cls(kind, top, low, high, 0.0, 1.0)._curve(values)
        return cls(kind, top, low, high, float(g.mean()), float(g.std()) or 1.0)

    def forward(self, y: Vector) -> Vector:
        with np.errstate(over="ignore"):
            return np.clip((self._curve(y) - self.centre) / self.scale, -_FURTHEST, _FURTHEST)

    def derivative(self, y: Vector) -> Vector:
        """Of `forward`."""
        return self._curve_derivative(y) / self.scale

    def _curve(self, y: Vector) -> Vector:
        if self.kind == NONE:
            return y
        inside = np.clip(y, self.low, self.high)
        g = np.log(inside if self.kind == LOG else inside / (self.top - inside))
        return np.asarray(g + (y - inside) * self._curve_derivative(y))

    def _curve_derivative(self, y: Vector) -> Vector:
        if self.kind == NONE:
            return np.ones(len(y))
        inside = np.clip(y, self.low, self.high)
        return np.asarray(1 / inside + (0 if self.kind == LOG else 1 / (self.top - inside)))


def _knee(distances: Vector) -> float:
    """How near to its bound a result may come before the scale stops stretching."""
    least, usual = np.quantile(distances[distances > 0], [0.05, 0.5]).tolist()
    return float(min(least / 2, usual / 4))


@jit(error_model="numpy")
def inverse(transform: Transform, z: float) -> float:
    kind, top, low, high, centre, scale = transform
    g = centre + scale * z
    if kind == NONE:
        return g
    if kind == LOG:
        inside = min(max(g, math.log(low)), math.log(high))
        return math.exp(inside) * (1 + g - inside)
    inside = min(max(g, math.log(low / (top - low))), math.log(high / (top - high)))
    share = 1 / (1 + math.exp(-inside))
    return top * share * (1 + (1 - share) * (g - inside))
