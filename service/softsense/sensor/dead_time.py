"""An input's dead time: its readings wait in a queue, before anything else sees them.

So formulas, holds, alarms and every model get the column as if it had been logged that much later.
"""

import math

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.symbolic.formulas import calculate


class InputDelays:
    def __init__(self, config: SensorConfig) -> None:
        self._config = config
        self._low, self._high = np.array([s.range for s in config.screened]).reshape(-1, 2).T.copy()
        self._queues: dict[int, slice] = {}  # by column: its place in the queue, oldest first
        self._size = 0
        for at, signal in enumerate(config.inputs):
            if depth := -(-signal.dead_time // config.sample_time):
                self._queues[at] = slice(self._size, self._size + depth)
                self._size += depth

    def apply(self, table: Matrix, queued: Vector, now: Vector | None = None) -> Vector:
        """Delay and calculate the inputs of some rows, in place. Returns the queue after them.

        With an empty queue, the inputs are taken to have stood at their first readings.
        Given what acts `now`, the rows are a plan, whose first is for the latest sample.
        """
        after = np.empty(self._size)

        def delay(column: int) -> None:
            place = self._queues[column]
            before = queued[place] if len(queued) else table[0, column]
            if now is not None and not self._config.holds_previous[column]:
                before = np.append(now[column], queued[place][:-1])
            series = np.append(np.broadcast_to(before, place.stop - place.start), table[:, column])
            after[place], table[:, column] = series[len(table) :], self._acting(column, series)
            if now is not None and not self._config.holds_previous[column]:
                table[0, column] = now[column]

        for column in self._queues:
            if self._config.inputs[column].formula is None:
                delay(column)
        for formula in self._config.formulas:
            calculate([formula], table, self._low, self._high)
            if formula.column in self._queues:
                delay(formula.column)
        return after

    def newest(self, queued: Vector, held: Vector) -> Vector:
        """For each input, the last usable reading in the queue; or else the one that is held."""
        values = held.copy()
        for column, place in self._queues.items():
            usable = queued[place][self._is_usable(column, queued[place])]
            values[column] = usable[-1] if len(usable) else held[column]
        return values

    def _acting(self, column: int, series: Vector) -> Vector:
        """Between two samples, it is on the line between their readings, if both are usable."""
        signal, place = self._config.inputs[column], self._queues[column]
        depth = place.stop - place.start
        older, share = series[:-depth], depth - signal.dead_time / self._config.sample_time
        if not share:
            return older
        newer = series[1 : len(older) + 1]
        nearer = newer if share > 0.5 else older
        is_smooth = self._is_usable(column, older) & self._is_usable(column, newer)
        with np.errstate(all="ignore"):
            return np.where(is_smooth & (not signal.grade), older + share * (newer - older), nearer)

    def _is_usable(self, column: int, readings: Vector) -> Flags:
        is_inside = (readings >= self._low[column]) & (readings <= self._high[column])
        return np.asarray(is_inside & (np.abs(readings) < math.inf))
