"""The terms of a regression: inputs, each through a dead time and first-order lags.

Term j multiplies state j, its weight, in one row of C or H. The inputs are known exactly, so the
terms are too, and they are kept in a checkpoint's memory rather than in its belief.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit

LIMIT_DEAD_TIME = 5000  # samples
_FADED = 40  # time constants, after which a lag has come to rest to the last bit


@dataclass(frozen=True)
class Term:
    """Times are in samples. A lag is the filter x(k) = a x(k-1) + (1 - a) u(k), as in a DCS."""

    input: int
    row: int  # of the measurements, then the outputs
    time_constants: tuple[float, ...]
    dead_time: float


class _Plan(NamedTuple):
    source: Integers
    whole: Integers  # of the dead time
    part: Vector
    first_lag: Integers  # (terms + 1,)
    kept: Vector  # a, for each lag
    first_past: Integers  # (inputs + 1,): where each input's past starts, oldest first
    nominal: Vector


class Terms:
    def __init__(self, terms: Sequence[Term], nominal: Vector) -> None:
        self.each, self.nominal = tuple(terms), nominal
        self.rows = np.array([term.row for term in terms], dtype=np.int64)
        depth = np.zeros(len(nominal), dtype=np.int64)
        for term in terms:
            depth[term.input] = max(depth[term.input], math.ceil(term.dead_time))
        delays = np.array([term.dead_time for term in terms], dtype=np.float64)
        self._plan = _Plan(
            np.array([term.input for term in terms], dtype=np.int64),
            delays.astype(np.int64),
            delays % 1,
            np.cumsum([0, *(len(term.time_constants) for term in terms)]),
            np.array([math.exp(-1 / lag) for term in terms for lag in term.time_constants]),
            np.cumsum([0, *depth.tolist()]),
            np.array(nominal, dtype=np.float64),
        )
        self.fingerprint = [astuple(term) for term in terms], nominal.tolist()
        self.memory_size = int(depth.sum())
        self.response = self._reach(1)  # samples: the slowest term's mean delay

    def run(
        self, memory: Mapping[str, Matrix], u: Matrix, *, ahead: bool
    ) -> tuple[Matrix, Matrix, dict[str, Matrix]]:
        """The terms at each sample; if `ahead`, at each next one with `u` held; and the memory.

        With no memory, the inputs are taken to have stood at their first values.
        """
        plan = self._plan
        if "lags" in memory:
            lags, past = memory["lags"].copy(), memory["past"].copy()
        else:
            start = u[0] - plan.nominal
            lags = np.repeat(start[plan.source], np.diff(plan.first_lag))
            past = np.repeat(start, np.diff(plan.first_past))
        now, following = (
            np.empty((len(u), len(self.rows))),
            np.empty((len(u) * ahead, len(self.rows))),
        )
        _run(plan, np.ascontiguousarray(u), lags, past, now, following)
        return now, following, {"lags": lags, "past": past, "terms": now[-1].copy()}

    def coast(self, memory: Mapping[str, Matrix], u: Vector, samples: int) -> dict[str, Matrix]:
        kept = {key: memory[key] for key in ("lags", "past", "terms") if key in memory}
        if samples > self._reach(_FADED):
            kept, samples = {}, 1
        for start in range(0, samples, 4096):
            kept = self.run(kept, np.tile(u, (min(samples - start, 4096), 1)), ahead=False)[2]
        return kept

    def _reach(self, lags: float) -> int:
        return math.ceil(
            max((t.dead_time + lags * sum(t.time_constants) for t in self.each), default=0)
        )


@jit(inline="always")
def _input(plan: _Plan, u: Matrix, past: Vector, i: int, k: int) -> float:
    """Input i at sample k of the block, less its nominal value."""
    value: float = u[k, i] - plan.nominal[i] if k >= 0 else past[plan.first_past[i + 1] + k]
    return value


@jit(nogil=True)
def _run(
    plan: _Plan, u: Matrix, lags: Vector, past: Vector, now: Matrix, following: Matrix
) -> None:
    for k in range(len(u)):
        for j in range(len(plan.source)):
            i, part = plan.source[j], plan.part[j]
            for step in range(2 if len(following) else 1):
                at = k + step - plan.whole[j]
                value = _input(plan, u, past, i, min(at, k))
                if part:
                    value += part * (_input(plan, u, past, i, at - 1) - value)
                for lag in range(plan.first_lag[j], plan.first_lag[j + 1]):
                    value += plan.kept[lag] * (lags[lag] - value)
                    if step == 0:
                        lags[lag] = value
                if step == 0:
                    now[k, j] = value
                else:
                    following[k, j] = value
    for i in range(len(plan.nominal)):
        end = plan.first_past[i + 1]
        for at in range(plan.first_past[i], end):
            past[at] = _input(plan, u, past, i, len(u) + at - end)
