"""The mean of each term over the last samples, in a memory of fixed size.

The samples are summed in bins. The oldest bin counts in part, as if it were level. So the mean is
exact for a window of up to `_BINS` samples.
"""

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.jit import jit

_BINS = 48


class TrailingMean:
    """Its memory is a ring of bins, and under them a row that starts with the count of samples."""

    def __init__(self, samples: int) -> None:
        self.samples, self._length = samples, -(-samples // _BINS)
        self._bins = -(-samples // self._length) + 1

    def start(self, x: Vector) -> Matrix:
        """As if the terms had stood at `x`."""
        return np.vstack([np.tile(x * self._length, (self._bins, 1)), np.zeros(len(x))])

    def extended(self, memory: Matrix, X: Matrix) -> Matrix:
        memory = memory.copy()
        _add(memory, self._length, X)
        return memory

    def mean(self, memory: Matrix) -> Vector:
        newest, filled = divmod(int(memory[-1, 0]) - 1, self._length)
        back = np.arange(self._bins)
        shares = np.clip((self.samples - filled - 1) / self._length - back + 1, 0, 1)
        return np.asarray(shares @ memory[(newest - back) % self._bins] / self.samples)


@jit(nogil=True)
def _add(memory: Matrix, length: int, X: Matrix) -> None:
    for k in range(len(X)):
        number, filled = divmod(int(memory[-1, 0]), length)
        row = memory[number % (len(memory) - 1)]
        for j in range(len(row)):
            row[j] = X[k, j] + (row[j] if filled else 0.0)
        memory[-1, 0] += 1
