"""What a changed sensor keeps of a checkpoint that an earlier model made."""

from collections.abc import Sequence

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation import Belief
from softsense.estimation.core.interface import Checkpoint
from softsense.sensor.screening import NEVER, Screen
from softsense.sensor.window import SensorCheckpoint


def transfer_state(
    config: SensorConfig,
    old: SensorCheckpoint,
    states: Sequence[str],
    inputs: Sequence[str],
    sample: int,
) -> SensorCheckpoint:
    """The checkpoint at `sample`. States and inputs go by name, and new ones start afresh."""
    here, there = _common([signal.name for signal in config.states], states)
    x, P = config.initial.x.copy(), config.initial.P.copy()
    x[here], P[here], P[:, here] = old.estimator.belief.x[there], 0, 0
    P[np.ix_(here, here)] = old.estimator.belief.P[np.ix_(there, there)]
    start = config.estimator.start(Belief._computed(x, P))
    if config.fitted and here:  # a trailing mean may now have another length
        kept = {
            k: array for k, array in old.estimator.memory.items() if not k.endswith(".trailing")
        }
        start = Checkpoint(start.belief, kept)
    elif config.terms and here:
        kept = {
            key: old.estimator.memory[key]
            for key in ("lags", "past")
            if key in old.estimator.memory
        }
        start = Checkpoint(start.belief, {**start.memory, **kept})

    screening, shift = Screen(config).start(), sample - old.sample
    value, read_at = screening.value.copy(), screening.read_at.copy()
    here, there = _common([signal.name for signal in config.inputs], inputs)
    value[here] = old.screening.value[there]
    read_at[here] = np.where(old.screening.read_at == NEVER, NEVER, old.screening.read_at + shift)[
        there
    ]
    return SensorCheckpoint(
        sample, start, screening._replace(value=value, read_at=read_at), old.first + shift, NEVER
    )


def _common(new: Sequence[str], old: Sequence[str]) -> tuple[list[int], list[int]]:
    places = {name: at for at, name in enumerate(old)}
    here = [at for at, name in enumerate(new) if name in places]
    return here, [places[new[at]] for at in here]
