"""Directions in state space, said in the user's signal names."""

from collections.abc import Sequence

import numpy as np

from softsense.common.errors import listed
from softsense.config.schema import Signal
from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.scaling import scaled_rank


def involved(states: Sequence[Signal], directions: Matrix) -> list[str]:
    return [states[at].name for at in np.flatnonzero(directions.any(axis=0)).tolist()]


def direction_words(states: Sequence[Signal], direction: Vector) -> str:
    """`level`, or `a, b in the proportion [1, -1]`."""
    names = involved(states, direction[None])
    if len(names) == 1:
        return names[0]
    shares = listed(f"{share:.4g}" for share in direction[direction != 0])
    return f"{listed(names)} in the proportion [{shares}]"


def drift_message(states: Sequence[Signal], directions: Matrix) -> str:
    """What drifts with no measurement seeing it, and what would mend that."""
    drifts = listed(f"({direction_words(states, row)})" for row in directions)
    own = [at for at, state in enumerate(states) if state.role == "state"]
    added = [at for at in reversed(range(len(states))) if at not in own]
    fix = f"Add a sensor for {listed(states[at].name for at in _pins(directions, own + added))}"
    if len(spare := _pins(directions, added)) == len(directions):
        roles = {states[at].role for at in spare}
        noun = "estimated parameter" if roles == {"parameter"} else "disturbance"
        fewer = f"one {noun}" if len(spare) == 1 else f"{len(spare)} {noun}s"
        fix += f", or use {fewer} fewer: remove {listed(states[at].name for at in spare)}"
        fix += ". There are more drifting unknowns than the measurements can determine"
    return f"The model is not detectable: no measurement would see a drift of {drifts}. {fix}."


def _pins(directions: Matrix, candidates: Sequence[int]) -> list[int]:
    """The first candidates which, once they are known, leave as little of the drift as they can."""
    chosen: list[int] = []
    for at in candidates:
        if len(chosen) < len(directions) and directions[:, at].any():
            chosen += [at] * (scaled_rank(directions[:, [*chosen, at]]) > len(chosen))
    return chosen
