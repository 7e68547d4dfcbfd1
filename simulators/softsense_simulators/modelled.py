"""Any model, run as a plant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from softsense_simulators.plant import LabSample, Node, Step

_Array = NDArray[np.float64]
_MOVES_EVERY = 50  # steps, until a client takes the input over
_SWAY_KEPT = 0.995  # in each step
_RUNAWAY = 1e100


@dataclass(frozen=True, kw_only=True)
class Input:
    node: Node
    nominal: float
    moves: tuple[float, float]  # within which an operator sets it
    acted_before: bool  # its reading is what acted since the last step


@dataclass(frozen=True, kw_only=True)
class Description:
    """``x+ = step(x, u) + G w``; `read` gives the measurements, then the outputs."""

    step: Callable[[_Array, _Array], _Array]
    read: Callable[[_Array, _Array], _Array]
    matrices: Mapping[str, _Array]  # G, Q, R, S, and x0 and P0 for the start
    bounds: _Array  # (2, states)
    inputs: Sequence[Input]
    measurements: Sequence[Node | str]  # a tag, or the name that the lab reports under
    names: Sequence[str]  # of the states, measurements and outputs
    constants: Mapping[Node, float]  # tags that the model knows nothing of
    sway: tuple[_Array, _Array] | None = None  # a mean and a covariance, if inputs wander together
    shown: Callable[[_Array], _Array] = np.asarray  # of all that has a name, where some wrap


class ModelledPlant:
    """With `model_error`, the inputs act that share more strongly, on a plant that much slower."""

    def __init__(
        self,
        description: Description,
        period: float,
        writable: Mapping[Node, str],
        *,
        seed: int | None = None,
        model_error: float = 0.0,
        lab_steps: int = 20,
        lab_delay: float = 0.0,
    ) -> None:
        self.period, self.writable = period, writable
        self.controls = list(dict.fromkeys(each.node for each in description.inputs))
        online = [node for node in description.measurements if isinstance(node, Node)]
        self.readable = list(dict.fromkeys([*self.controls, *online, *description.constants]))
        self._plant, self._m = description, description.matrices
        self._error, self._lab_steps, self._lab_delay = model_error, lab_steps, lab_delay
        self._random = np.random.default_rng(seed and abs(seed))
        m = self._m
        self._noise = _root(np.block([[m["Q"], m["S"]], [m["S"].T, m["R"]]]))
        self._x = m["x0"] + _root(m["P0"]) @ self._random.normal(size=len(m["x0"]))
        self._nominal = np.array([each.nominal for each in description.inputs])
        self._before = np.array([each.acted_before for each in description.inputs], dtype=np.bool_)
        self._u, self._w = self._nominal, np.zeros(len(m["Q"]))
        self._set: dict[Node, float] = {}
        self._taken: set[Node] = set()
        self._steps, self._swayed = 0, np.zeros(len(self._nominal))

    def step(self, settings: Mapping[Node, float]) -> Step:
        m, inputs = self._m, self._plant.inputs
        self._taken |= {*settings}
        if self._steps and self._steps % _MOVES_EVERY == 0:
            free = [each for each in inputs if each.node not in self._taken]
            self._set |= {each.node: self._random.uniform(*each.moves) for each in free}
        self._set |= settings
        u = np.array([self._set.get(each.node, each.nominal) for each in inputs])
        if self._plant.sway is not None:
            u = np.where(
                [each.node in self._taken for each in inputs], u, self._sway(*self._plant.sway)
            )
        with np.errstate(all="ignore"):
            if self._steps:
                acted = self._felt(np.where(self._before, u, self._u))
                change = self._plant.step(self._x, acted) - self._x
                self._x = self._x + change / (1 + abs(self._error)) + m["G"] @ self._w
            if not np.abs(self._x).max() < _RUNAWAY:  # an unstable plant with no controller
                self._x = np.full_like(self._x, np.nan)
            self._x = np.clip(self._x, *self._plant.bounds)
            read = self._plant.read(self._x, self._felt(u))
        signals, n = np.concatenate([self._x, read]), len(self._x)
        truth = self._plant.shown(signals).tolist()
        self._w, v = np.split(
            self._noise @ self._random.normal(size=len(self._noise)), [len(self._w)]
        )
        readings = dict(zip((each.node for each in inputs), u.tolist(), strict=True))
        readings |= self._plant.constants
        signals[n : n + len(v)] += v
        lab_samples, y = [], self._plant.shown(signals)[n : n + len(v)]
        for place, value in zip(self._plant.measurements, y.tolist(), strict=True):
            if isinstance(place, Node):
                readings[place] = value
            elif self._steps % self._lab_steps == self._lab_steps // 4 and np.isfinite(value):
                lab_samples.append(LabSample(place, value, self._lab_delay))
        self._u, self._steps = u, self._steps + 1
        return Step(readings, dict(zip(self._plant.names, truth, strict=True)), lab_samples)

    def _sway(self, mean: _Array, covariance: _Array) -> _Array:
        push = _root(covariance) @ self._random.normal(size=len(mean))
        self._swayed = _SWAY_KEPT * self._swayed + np.sqrt(1 - _SWAY_KEPT**2) * push
        return np.asarray(mean + self._swayed)

    def _felt(self, u: _Array) -> _Array:
        return np.asarray(self._nominal + (1 + self._error) * (u - self._nominal))


def _root(covariance: _Array) -> _Array:
    """By way of the correlations, since the variances may span many decades."""
    std = np.sqrt(np.diag(covariance))
    scale = np.where(std > 0, std, 1.0)
    sizes, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return np.asarray(std[:, None] * vectors * np.sqrt(np.maximum(sizes, 0)))
