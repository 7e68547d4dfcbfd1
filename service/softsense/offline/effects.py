"""What each input of a fitted sensor does to its estimate, as it was fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softsense.common.times import format_duration
from softsense.config.fitted_data import FittedData
from softsense.config.schema import SensorConfig, Signal
from softsense.estimation.core.arrays import Vector
from softsense.estimation.fitted.estimator import FittedEstimator
from softsense.estimation.fitted.response import gain_stds, mean_delays, steady_gains, steady_values

_CURVE_POINTS = 41


@dataclass(frozen=True)
class Effect:
    """At the nominal point, with the other inputs held."""

    name: str
    gain: float
    gain_std: float
    delay: float  # samples
    share: float  # of the estimate's movement over the history
    curve: tuple[Vector, Vector]  # the input over its usual range, and the steady estimate

    @property
    def is_settled(self) -> bool:
        return abs(self.gain) > 2 * self.gain_std

    @property
    def is_curved(self) -> bool:
        """Whether it turns, so that its gain at the nominal point says little."""
        y = self.curve[1]
        return bool(np.ptp(y) > 2 * abs(y[-1] - y[0]))

    def words(self, sample_time: int) -> str:
        delay = round(self.delay)
        after = f", after about {format_duration(delay * sample_time)}" * bool(delay)
        gain = f"steady gain {self.gain:.3g} +- {2 * self.gain_std:.2g}"
        return f"{gain}{', but it turns' * self.is_curved}{after}; {self.share:.0%} of the movement"


def input_effects(config: SensorConfig) -> dict[str, list[Effect]]:
    """By lab measurement, the largest share first. Only a fitted sensor has any."""
    if config.fitted is None or not isinstance(config.estimator, FittedEstimator):
        return {}
    return effects_of(config.estimator, config.fitted.data, config.inputs, list(config.labs))


def effects_of(
    estimator: FittedEstimator, data: FittedData, inputs: Sequence[Signal], labs: Sequence[str]
) -> dict[str, list[Effect]]:
    memory, u = estimator.start().memory, np.array([signal.nominal for signal in inputs])
    gains, delays = steady_gains(estimator, memory, u), mean_delays(estimator, memory, u)
    places = {signal.name: at for at, signal in enumerate(inputs)}
    found: dict[str, list[Effect]] = {}
    for at, lab in enumerate(labs):
        stds, effects = gain_stds(estimator, memory, at, u), []
        for each in (each for each in data.inputs if each.name in data.shares[lab]):
            i, points = places[each.name], np.tile(u, (_CURVE_POINTS, 1))
            points[:, i] = np.linspace(each.low, each.high, _CURVE_POINTS)
            values = np.clip(
                steady_values(estimator, memory, at, points), *estimator.trackers[at].rules.bounds
            )
            numbers = float(gains[at, i]), float(stds[i]), float(delays[at, i])
            effects.append(
                Effect(each.name, *numbers, data.shares[lab][each.name], (points[:, i], values))
            )
        found[lab] = sorted(effects, key=lambda effect: -effect.share)
    return found
