"""An ordinary sample of a Kalman filter in one compiled call: screening, filter and statistics.

These are the engine's own loops, so the bits are the same. What it saves is the Python between
them, which is most of a live sample. It gives up at anything that would need a reason.
"""

import math
from itertools import accumulate, pairwise
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref

from softsense.config.schema import SensorConfig
from softsense.estimation import Belief
from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import inline_kernel, jit
from softsense.estimation.kernels.filter_steps import KernelInput, KernelModel
from softsense.estimation.kernels.reporting import KernelOutput
from softsense.estimation.kernels.simd import Width, width_for
from softsense.estimation.linear.base import blank_output
from softsense.estimation.linear.kalman import KalmanEstimator, run_kalman
from softsense.sensor import statistics as stat
from softsense.sensor.estimate import Estimate
from softsense.sensor.health import Monitor
from softsense.sensor.screening import Screen, ScreeningRules, ScreeningState, screen_samples
from softsense.sensor.window import SensorCheckpoint

_MOST_STATES = 40  # a step holds the GIL, and runs on the event loop


_FIELDS = "values", "stds", "measured", "u", "x", "P", "w", "x_next", "P_next", "health"


class Stepped(Estimate):
    """Its arrays are views of one. Most are made only when they are asked for."""

    sample = time = 0
    values = stds = np.empty(0)
    reasons, memory = (), MappingProxyType(dict[str, Matrix]())

    def __init__(self, sample: int, time: int, numbers: Vector, places: dict[str, slice]) -> None:
        own = vars(self)
        own["sample"], own["time"], own["_numbers"], own["_places"] = sample, time, numbers, places
        own["values"], own["stds"] = numbers[places["values"]], numbers[places["stds"]]

    def _part(self, name: str) -> Vector:
        own = vars(self)
        part: Vector = own["_numbers"][own["_places"][name]]
        return part

    def _belief(self, mean: str, covariance: str) -> Belief:
        x = self._part(mean)
        return Belief._computed(x, self._part(covariance).reshape(len(x), len(x)))

    measured = property(lambda self: self._part("measured"))
    u = property(lambda self: self._part("u"))
    w = property(lambda self: self._part("w"))
    filtered = property(lambda self: self._belief("x", "P"))
    predicted = property(lambda self: self._belief("x_next", "P_next"))
    health = property(lambda self: self._part("health").reshape(-1, stat.WIDTH))


class _Parts(NamedTuple):
    """A step changes the last five in place."""

    screening_rules: ScreeningRules
    model: KernelModel
    health_rules: stat.Rules
    max_std: Vector
    begun_at: int
    noises: int  # the length of w
    screening: ScreeningState
    x: Vector
    P: Matrix
    health: Matrix
    out: KernelOutput


@structref.register
class _HeldType(types.StructRef):
    pass


class _Held(structref.StructRefProxy):
    """The parts behind one pointer. As arguments, their fifty arrays cost more than a step."""


structref.define_proxy(_Held, _HeldType, ["parts"])


def has_ordinary_step(config: SensorConfig) -> bool:
    estimator = config.estimator
    return (
        type(estimator) is KalmanEstimator
        and not (estimator.has_terms or config.formulas or config.dead_samples or config.dials)
        and not config.holds_previous.any()
        and len(config.states) <= _MOST_STATES
    )


class Stepper:
    """It goes on from a checkpoint, in place. After a step that gave up, it is of no more use."""

    def __init__(
        self, config: SensorConfig, screen: Screen, monitor: Monitor, head: SensorCheckpoint
    ) -> None:
        assert isinstance(config.estimator, KalmanEstimator)
        assert head.health is not None
        model, belief = config.estimator.kernel_model, head.estimator.belief
        parts = _Parts(
            screen.rules,
            model,
            monitor.rules,
            np.array([signal.max_std for signal in config.estimated], np.float64),
            head.first,
            noises := len(config.estimator.model.Q),
            ScreeningState._make(array.copy() for array in head.screening),
            belief.x.copy(),
            belief.P.copy(),
            head.health.copy(),
            blank_output(model, 1, 1, 0, ahead=config.lead > 0),
        )
        self.sample: int | None = head.sample  # that it can take next
        self._held, self._width = _hold(parts), width_for(model.rows.shape[1])
        n, signals = len(belief.x), len(config.estimated)
        sizes = signals, signals, len(model.r), len(config.inputs), n, n * n, noises, n, n * n
        *_, self._size = ends = [0, *accumulate([*sizes, head.health.size])]
        self._places = dict(zip(_FIELDS, (slice(*pair) for pair in pairwise(ends)), strict=True))

    def step(self, time: int, readings: Matrix) -> Stepped | None:
        """`readings` has one row."""
        sample, self.sample, numbers = self.sample, None, np.empty(self._size)
        assert sample is not None
        if not _step(self._held, sample, readings, numbers, self._width):
            return None
        self.sample = sample + 1
        return Stepped(sample, time, numbers, self._places)


@jit()
def _hold(parts: _Parts) -> _Held:
    return _Held(parts)  # type: ignore[no-untyped-call]


@jit()
def _step(held: Any, sample: int, readings: Matrix, found: Vector, width: Width) -> bool:
    """It fills `found` in the order of `_FIELDS`."""
    parts: _Parts = held.parts
    model, out, size = parts.model, parts.out, parts.model.rows.shape[1]
    u, y, quality, resting, _, _ = screen_samples(
        parts.screening_rules, parts.screening, sample, readings, parts.begun_at, len(model.r)
    )
    rows: Integers = np.zeros(0, np.int64)
    numbers, terms, z, Z = np.zeros(0), np.zeros((0, 0)), np.empty(size), np.empty((size, size))
    out.normalized_innovations[:] = math.nan
    data = KernelInput(u, u, y, rows, rows, numbers, numbers, rows, terms, terms)
    run_kalman(model, parts.x, parts.P, z, Z, data, out, width)
    results = out.lab_innovations
    seen = stat.Seen(
        out.normalized_innovations, out.failed, resting, rows, rows, numbers, numbers, results
    )
    alarmed = stat.follow(parts.health_rules, parts.health, seen, sample, parts.begun_at, 1)[1]
    is_ordinary = not (quality[0] or alarmed[0] or out.failed[0])
    for at in range(len(parts.max_std)):
        value, std = out.values[0, at], out.stds[0, at]
        is_ordinary &= math.isfinite(value) and math.isfinite(std) and std <= parts.max_std[at]
    n, at = len(parts.x), _put(out.stds, found, _put(out.values, found, 0))
    at = _put(u, found, _put(y, found, at))
    at = _put(Z[:n, :n], found, _put(z[:n].reshape(1, n), found, at))
    for i in range(parts.noises):
        found[at + i] = z[n + i] if n + i < model.F.shape[1] else 0.0
    at = _put(parts.P, found, _put(parts.x.reshape(1, n), found, at + parts.noises))
    _put(parts.health, found, at)
    return is_ordinary


@inline_kernel
def _put(table: Matrix, found: Vector, at: int) -> int:
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            found[at] = table[i, j]
            at += 1
    return at
