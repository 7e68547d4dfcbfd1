"""The families of models that identification chooses among, each fitted at a given order.

state space    x(k+1) = A x + B u + K e,   y = C x + D u + e
ARX            A(q) y = B(q) u + e
ARMAX          A(q) y = B(q) u + C(q) e
Box-Jenkins    y = B(q) / F(q) u + C(q) / D(q) e
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.sysid.pbsid import Subspace, filled, lagged, regress
from softsense.estimation.sysid.polynomial import realisation
from softsense.estimation.sysid.prediction_error import Fit, Record, Structure, evaluate, refine

Family: TypeAlias = Literal["state_space", "arx", "armax", "box_jenkins"]
_LETTERS = {"arx": "A", "armax": "AC", "box_jenkins": "FDC"}
_MOST_PAST = 600  # regressors of the subspace method


@dataclass(frozen=True)
class Candidate:
    """Its inputs are shifted by all but one sample of their delays."""

    order: int
    delays: Integers
    fit: Fit
    parameters: int  # those that are free to fit noise
    polynomials: dict[str, Matrix] | None
    structure: Structure


def shifted(record: Record, delays: Integers) -> Record:
    """Without the skipped samples. Before the record, an input is taken to have stood still."""
    rows = np.maximum(
        np.arange(record.skipped, len(record.u))[:, None] - np.maximum(delays - 1, 0), 0
    )
    return Record(
        record.y[record.skipped :], np.ascontiguousarray(np.take_along_axis(record.u, rows, axis=0))
    )


class StateSpaces:
    def __init__(self, record: Record, delays: Integers, most: int) -> None:
        self._record, self._delays = shifted(record, delays), delays
        (count, p), m = record.y.shape, record.u.shape[1]
        longest = max(min(count // (4 * (m + p)), _MOST_PAST // (m + p)), -(-most // p))
        pasts = sorted({min(past, longest) for past in (max(-(-most // p), 6), 15, 40)})
        self._guesses = [Subspace(self._record, past, 1.0 * (delays == 0)) for past in pasts]

    def fit(self, order: int, rounds: int) -> Candidate | None:
        n, p, m = order, self._record.y.shape[1], len(self._delays)
        is_free = np.ones((n + p, n + m + p + 1), np.bool_)
        is_free[n:, n : n + m], is_free[n:, n + m : -1] = self._delays == 0, False
        free = np.flatnonzero(np.concatenate([np.ones(n, np.bool_), is_free.ravel()]))

        def build(parameters: Vector) -> Vector:
            flat = np.zeros(n + is_free.size)
            flat[free] = parameters
            return flat

        structure = Structure(n, build, free, is_direct=True)
        starts = [
            np.concatenate([np.zeros(n), guess.system(n).ravel()])[free]
            for guess in self._guesses
            if guess.most >= n
        ]
        if not starts:
            return None
        tried = [refine(structure, start, self._record, min(rounds, 3)) for start in starts]
        start = min(tried, key=lambda fit: fit.cost).parameters
        # A change of the states' basis and origin is no change of the model.
        count = len(free) - n * n - n
        return Candidate(
            n, self._delays, refine(structure, start, self._record, rounds), count, None, structure
        )


class Polynomials:
    """Every polynomial has `order` coefficients, and the measurements are coupled only in A."""

    def __init__(self, record: Record, delays: Integers, family: str) -> None:
        self._record, self._delays, self._family = shifted(record, delays), delays, family
        self._last: dict[str, Matrix] | None = None

    def fit(self, order: int, rounds: int) -> Candidate | None:
        (_, p), m, letters = self._record.y.shape, len(self._delays), _LETTERS[self._family]
        masks = {"B": np.ones((order + 1, p, m), np.bool_)}
        masks["B"][0], masks["B"][-1] = self._delays == 0, self._delays > 0
        for letter in letters:
            masks[letter] = np.tile(np.eye(p, dtype=np.bool_) | (letter == "A"), (order + 1, 1, 1))
            masks[letter][0] = False
        ends = np.cumsum([mask.sum() for mask in masks.values()])
        n, identity = order * p * (2 if "F" in letters else 1), np.eye(p)[None]

        def polynomials(parameters: Vector) -> dict[str, Matrix]:
            found = dict.fromkeys("ACDF", identity)
            for (letter, mask), start, end in zip(masks.items(), [0, *ends], ends, strict=False):
                found[letter] = np.zeros(mask.shape)
                found[letter][mask] = parameters[start:end]
                if letter != "B":
                    found[letter][0] = identity
            return found

        def build(parameters: Vector) -> Vector:
            A, B, C, D, K = realisation(**polynomials(parameters))
            f, x0 = parameters[ends[-1] : -n, None], parameters[-n:]
            rows = [A, B, K, np.zeros((n, 1))], [C, D, np.zeros((p, p)), f]
            return np.concatenate([x0, *(np.concatenate(row, axis=1).ravel() for row in rows)])

        def packed(known: dict[str, Matrix]) -> Vector:
            parts = []
            for letter, mask in masks.items():
                whole = np.zeros(mask.shape)
                whole[: len(known[letter])] = known[letter]
                parts.append(whole[mask])
            return np.concatenate([*parts, np.zeros(p + n)])

        size = ends[-1] + p + n
        probe = np.random.default_rng(0).uniform(1, 2, size)
        structure = Structure(n, build, np.flatnonzero(build(probe) != build(np.zeros(size))))
        starts = [packed(known) for known in (self._guess(order, masks["B"]), self._last) if known]
        starts = [s for s in starts if np.isfinite(evaluate(structure, s, self._record).cost)]
        fits = [refine(structure, start, self._record, rounds) for start in starts or [0 * probe]]
        fit = min(fits, key=lambda fit: fit.cost)
        self._last = polynomials(fit.parameters)
        return Candidate(order, self._delays, fit, int(size), self._last, structure)

    def _guess(self, order: int, has_b: Flags) -> dict[str, Matrix]:
        """From an ARX model's least squares."""
        y, u = filled(self._record.y), self._record.u
        p, kept = y.shape[1], has_b[:, 0].ravel()
        past, driven = (
            lagged(y, range(1, order + 1), order),
            lagged(u, range(order + 1), order) * kept,
        )
        A, B = np.tile(np.eye(p), (order + 1, 1, 1)), np.zeros(has_b.shape)
        for row in range(p):
            own = np.tile((np.arange(p) == row) | (self._family != "box_jenkins"), order)
            X = np.column_stack([-past * own, driven, np.ones(len(past))])
            found = regress(X, y[order:, row : row + 1])[0]
            A[1:, row] = found[: order * p].reshape(order, p)
            B[:, row] = found[order * p : -1].reshape(order + 1, u.shape[1])
        if self._family == "box_jenkins":
            radius = max(np.abs(np.roots(A[:, i, i])).max(initial=0) for i in range(p))
            A *= (0.995 / max(radius, 0.995)) ** np.arange(order + 1)[:, None, None]
        return {"A": A, "B": B, "C": A[:1], "D": A, "F": A}
