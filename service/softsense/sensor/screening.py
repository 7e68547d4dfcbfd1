"""Raw readings made fit for an estimator: ranges applied, inputs held, and each doubt noted."""

from dataclasses import dataclass

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.config.times import format_duration
from softsense.estimation.arrays import Flags, Integers, Matrix, Vector
from softsense.sensor.quality import QUALITY_OF_REASON, Reason

NEVER = -(2**62)  # a sample number further back than any limit reaches


@dataclass(frozen=True, slots=True)
class HeldInputs:
    """What the past says about each input."""

    value: Vector
    read_at: Integers  # the sample of its last usable reading
    recovered_at: Integers  # the sample at which it last came back from being bad


@dataclass(frozen=True, slots=True)
class Screened:
    """Consecutive grid points."""

    readings: Matrix  # as they came
    u: Matrix
    y: Matrix  # a column for every measurement; the lab's are NaN
    doubts: dict[str, Flags]  # by reason code: (samples, sampled signals), inputs first
    held: HeldInputs  # after the last


class Screen:
    """A sensor's rules for its readings."""

    def __init__(self, config: SensorConfig) -> None:
        self._config = config
        self._low, self._high = np.array([s.range for s in config.sampled]).reshape(-1, 2).T
        self._online = np.array([not signal.lab for signal in config.measurements], np.bool_)
        self._is_measurement = np.arange(len(config.sampled)) >= len(config.inputs)
        self._max_hold = np.array([s.max_hold // config.sample_time for s in config.inputs])
        self._settle = config.settle_time // config.sample_time

    def start(self) -> HeldInputs:
        """An input that was never read stands at its nominal value."""
        never = np.full(len(self._config.inputs), NEVER)
        return HeldInputs(np.array([s.nominal for s in self._config.inputs]), never, never)

    def usable(self, readings: Matrix) -> Flags:
        return np.asarray(
            np.isfinite(readings) & (readings >= self._low) & (readings <= self._high)
        )

    def apply(self, held: HeldInputs, first: int, readings: Matrix, begun_at: int) -> Screened:
        """Screen samples `first` and on, of a run since `begun_at`. A gap is a row of NaN."""
        count, inputs = len(readings), len(held.value)
        sample = first + np.arange(count)[:, None]
        usable = self.usable(readings)
        outside = ~usable & np.isfinite(readings)
        y = np.full((count, len(self._online)), np.nan)
        y[:, self._online] = np.where(usable, readings, np.nan)[:, inputs:]

        read = usable[:, :inputs]
        marks = np.maximum.accumulate(np.vstack([held.read_at, np.where(read, sample, NEVER)]))
        before, read_at = marks[:-1], marks[1:]
        latest = readings[np.maximum(read_at - first, 0), np.arange(inputs)]
        u = np.where(read_at >= first, latest, held.value)
        returned = read & (sample - 1 - before > self._max_hold) & (sample > begun_at)
        recovered_at = np.maximum.accumulate(np.where(returned, sample, held.recovered_at))

        never = read_at == NEVER
        too_long = sample - read_at > self._max_hold
        doubts = {
            "input_never_read": never,
            "input_expired": too_long & ~never,
            "input_held": ~read & ~too_long,
            "out_of_range": outside,
            "measurement_missing": ~usable & ~outside & self._is_measurement,
            "settling": (sample - recovered_at < self._settle) & ~too_long,
        }
        after = HeldInputs(u[-1].copy(), read_at[-1].copy(), recovered_at[-1].copy())
        return Screened(readings, u, y, doubts, after)

    def quality(self, screened: Screened) -> Integers:
        """Of each sample, as far as its readings decide it."""
        quality = np.zeros(len(screened.y), dtype=np.int64)
        for code, flags in screened.doubts.items():
            np.maximum(quality, flags.any(axis=1) * int(QUALITY_OF_REASON[code]), out=quality)
        return quality

    def reasons(self, screened: Screened) -> tuple[Reason, ...]:
        """For the last sample's quality."""
        return tuple(
            self._reason(code, column, float(screened.readings[-1, column]))
            for code, flags in screened.doubts.items()
            for column in flags[-1].nonzero()[0].tolist()
        )

    def _reason(self, code: str, column: int, reading: float) -> Reason:
        signal = self._config.sampled[column]
        low, high = signal.range
        max_hold = format_duration(signal.max_hold)
        problem = {
            "input_never_read": "has never been read; its nominal value stands in",
            "input_expired": f"has had no usable reading for over {max_hold}",
            "input_held": "has no usable reading; its last value is held",
            "out_of_range": f"reads {reading:g}, outside its range of {low:g} to {high:g}",
            "measurement_missing": "has no usable reading",
            "settling": "is back after being lost; the estimate is settling",
        }[code]
        return Reason(code, signal.name, f"{signal.name} {problem}.")
