"""The terms that a regression might have, at the samples of the lab results."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.models.regression_terms import LIMIT_DEAD_TIME

_MOST_REMEMBERED = 8_000_000  # numbers


class Shape(NamedTuple):
    """In samples."""

    dead_time: int
    time_constant: float


class Candidates:
    """Each of `inputs` has `length` samples, standardised and with no gaps."""

    def __init__(
        self,
        inputs: Sequence[Vector],
        length: int,
        samples: Integers,
        gap: float,
        grades: Vector | None = None,
    ) -> None:
        self._inputs, self._samples, self._grades, self.width = inputs, samples, grades, len(inputs)
        self._known: dict[tuple[int, Shape], Vector] = {}
        # A record shows no response much longer than a fifteenth of itself.
        self._longest = min(length / 15, max(240, 8 * gap))
        self.lags = [0.0, *(2.0**n for n in range(18) if 2**n <= self._longest)]
        delays = sorted({0, *(round(2 ** (n / 2)) for n in range(26))})
        self.delays = [d for d in delays if d <= min(self._longest, LIMIT_DEAD_TIME)]
        self.shapes = [Shape(d, t) for t in self.lags for d in self.delays if d == 0 or d >= t / 4]

    def near(self, shape: Shape, *, finely: bool) -> list[Shape]:
        dead_time, lag = shape
        powers = (-1, -0.5, -0.25, 0, 0.25, 0.5, 1) if finely else (-1, -0.5, 0, 0.5, 1)
        lags = {0.0, lag, *(float(f"{max(lag, 1) * 2**power:.3g}") for power in powers)}
        moves = np.linspace(-1, 1, 21) * max(3, 0.4 * dead_time, 0.7 * lag)
        delays = np.clip(np.round(dead_time + moves), 0, min(2 * self._longest, LIMIT_DEAD_TIME))
        return [
            Shape(d, t)
            for t in sorted(lags)
            for d in sorted({0, *delays.astype(int).tolist()})
            if t <= 2 * self._longest
        ]

    def around(self, shape: Shape) -> list[Shape]:
        """A few, some of them far off."""
        dead_time, lag = shape
        step = max(round((dead_time + lag) / 3), 1)
        lags = [
            0.0,
            lag,
            *(float(f"{max(lag, 1) * factor:.3g}") for factor in (0.5, 0.7, 1.4, 2, 4)),
        ]
        shapes = [Shape(dead_time, t) for t in lags] + [
            Shape(0, 0.0),
            Shape(0, float(dead_time + lag)),
        ]
        shapes += [Shape(dead_time + n * step, lag) for n in (-2, -1, 1, 2, 4)]
        shapes += [Shape(dead_time + n * step, float(f"{lag - n * step:.3g}")) for n in (-1, 1)]
        most = min(2 * self._longest, LIMIT_DEAD_TIME)
        return [
            s for s in dict.fromkeys(shapes) if 0 <= s[0] <= most and 0 <= s[1] <= 2 * self._longest
        ]

    def table(self, shapes: Sequence[Shape], inputs: Sequence[int]) -> Matrix:
        """(results, shapes, inputs)."""
        table = np.empty((len(self._samples), len(shapes), len(inputs)))
        for column, source in enumerate(inputs):
            lagged: dict[float, Vector] = {}
            for at, shape in enumerate(shapes):
                if (values := self._known.get((source, shape))) is None:
                    if (lag := shape.time_constant) not in lagged:
                        lagged = {
                            lag: _lag(self._inputs[source], math.exp(-1 / lag) if lag else 0.0)
                        }
                    values = lagged[lag][np.maximum(self._samples - shape.dead_time, 0)]
                    values = within_grades(values, self._grades)
                    if len(self._known) * len(values) > _MOST_REMEMBERED:
                        self._known.clear()
                    self._known[source, shape] = values
                table[:, at, column] = values
        return table

    def columns(self, terms: Sequence[tuple[int, Shape]]) -> Matrix:
        found = [self.table([shape], [source])[:, 0, 0] for source, shape in terms]
        return np.array(found).reshape(len(terms), len(self._samples)).T


def within_grades(values: Vector, grades: Vector | None) -> Vector:
    """Less each grade's mean."""
    if grades is None:
        return values
    which = np.unique(grades, return_inverse=True)[1]
    return np.asarray(values - (np.bincount(which, values) / np.bincount(which))[which])


@jit(nogil=True)
def _lag(u: Vector, kept: float) -> Vector:
    lagged, value = np.empty(len(u)), u[0]
    for k in range(len(u)):
        lagged[k] = value = kept * value + (1 - kept) * u[k]
    return lagged
