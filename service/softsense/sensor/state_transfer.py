"""What a changed sensor keeps of a checkpoint that an earlier model made."""

from collections.abc import Sequence

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation import Belief
from softsense.estimation.core.interface import Checkpoint
from softsense.sensor.screening import NEVER, Screen
from softsense.sensor.window import Mark


def carried_over(
    config: SensorConfig, old: Mark, states: Sequence[str], inputs: Sequence[str], sample: int
) -> Mark:
    """The mark at `sample`. States and inputs go by their names, and new ones start afresh."""
    here, there = _common([signal.name for signal in config.states], states)
    x, P = config.initial.x.copy(), config.initial.P.copy()
    x[here], P[here], P[:, here] = old.checkpoint.belief.x[there], 0, 0
    P[np.ix_(here, here)] = old.checkpoint.belief.P[np.ix_(there, there)]
    start = config.estimator.start(Belief._computed(x, P))
    if config.terms and here:
        kept = {
            key: old.checkpoint.memory[key]
            for key in ("lags", "past")
            if key in old.checkpoint.memory
        }
        start = Checkpoint(start.belief, {**start.memory, **kept})

    held, shift = Screen(config).start(), sample - old.sample
    value, read_at = held.value.copy(), held.read_at.copy()
    here, there = _common([signal.name for signal in config.inputs], inputs)
    value[here] = old.held.value[there]
    read_at[here] = np.where(old.held.read_at == NEVER, NEVER, old.held.read_at + shift)[there]
    return Mark(
        sample, start, held._replace(value=value, read_at=read_at), old.first + shift, NEVER
    )


def _common(new: Sequence[str], old: Sequence[str]) -> tuple[list[int], list[int]]:
    places = {name: at for at, name in enumerate(old)}
    here = [at for at, name in enumerate(new) if name in places]
    return here, [places[new[at]] for at in here]
