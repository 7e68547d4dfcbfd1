"""From thousands of candidate inputs to a few dozen, among which the full search can choose."""

import math
from collections.abc import Sequence

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.offline.fitting.candidates import Candidates
from softsense.offline.fitting.lab_history import LabHistory
from softsense.offline.fitting.marginal_likelihood import STARTS, Results, maximise, whiten

MOST_INPUTS = 60
_MOST_NUMBERS = 20_000_000
_LEAST_CHOSEN = 3  # inputs, for which less evidence will do


def independent_inputs(history: LabHistory) -> float:
    """How many unrelated inputs they amount to: about 1 for a spectrum, and all for pure noise."""
    if len(history.inputs) < 2:
        return 1.0
    moves = np.diff([row[history.samples] for row in history.inputs], axis=1)
    moves -= moves.mean(axis=1, keepdims=True)
    moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 1e-30
    width, count = moves.shape
    shared = (np.square(moves.T @ moves).sum() - width) / (width * (width - 1))
    by_chance = 1.5 / count  # for differences of white noise; smoother inputs have less
    return float(width / (1 + (width - 1) * max(shared - by_chance, 0)))


def preselected(candidates: Candidates, results: Results, kept: Sequence[int]) -> list[int]:
    """Forward selection finds the few inputs that stand out. The other places are shared out in
    proportion to what each says alone, so that a spectrum is covered evenly. Choosing those by
    their best fit too would choose noise.
    """
    count, width = len(results.y), candidates.width
    if width <= MOST_INPUTS:
        return list(range(width))
    most = max(_MOST_NUMBERS // (count * width), 2)
    shapes = candidates.shapes[:: -(-len(candidates.shapes) // most)]
    none = np.zeros((count, 0))
    errors = maximise(none, results, np.zeros((0, 0)), STARTS[0], np.zeros(0), 40).hyperparameters
    table = np.empty((width, len(shapes), count), np.float32)
    for source in range(width):
        table[source] = whiten(candidates.table(shapes, [source])[:, :, 0], results, errors)[0].T
    table /= np.linalg.norm(table, axis=2, keepdims=True) + 1e-30
    columns, y = table.reshape(-1, count), whiten(results.y[:, None], results, errors)[0][:, 0]
    penalty = np.tile([math.log(len(shapes)) * any(shape) for shape in shapes], width)

    def gains(e: Vector, left: Vector) -> Matrix:
        """(inputs, shapes): about what each would add to the log-likelihood."""
        share = (columns @ e.astype(np.float32)) ** 2 / (left + 0.01) / (e @ e + 1e-30)
        found = -count / 2 * np.log(np.maximum(1 - share, 1e-9)) - penalty
        return np.asarray(found.reshape(width, -1))

    chosen, basis, left = list(kept), np.zeros((0, count)), np.ones(len(columns))
    alone = np.maximum(gains(y, left).max(axis=1), 1e-6)
    while len(chosen) < MOST_INPUTS and len(basis) < count / 3:
        found = gains(y, left)
        best = int(found.argmax())
        if found.max() < math.log(width) * (1 if len(basis) >= _LEAST_CHOSEN else 0.5):
            break
        new = columns[best] - basis.T @ (basis @ columns[best])
        new /= np.linalg.norm(new) + 1e-30
        basis, y = np.vstack([basis, new]), y - new * (new @ y)
        left = np.maximum(left - (columns @ new.astype(np.float32)) ** 2, 0)
        chosen += [best // len(shapes)] * (best // len(shapes) not in chosen)
    while len(chosen) < MOST_INPUTS:
        alone[chosen], room = 0, MOST_INPUTS - len(chosen)
        marks = (np.arange(room) + 0.5) / room * alone.sum()
        chosen += np.unique(np.searchsorted(alone.cumsum(), marks)).tolist()
    return sorted(chosen)
