"""Recorded rows, played as if they were a plant."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from softsense_simulators.plant import LabSample, Node, Step


@dataclass
class Playback:
    """After the last row every tag is Bad, so that no client takes old values for live ones."""

    period: float
    readable: Sequence[Node]
    writable: Mapping[Node, str]
    rows: Iterator[tuple[Sequence[float], Sequence[LabSample]]]
    controls: Sequence[Node] = ()

    def step(self, settings: Mapping[Node, float]) -> Step:
        values, lab_samples = next(self.rows, ([math.nan] * len(self.readable), ()))
        return Step(dict(zip(self.readable, values, strict=True)), {}, lab_samples)
