"""Recorded rows, played as if they were a plant."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from softsense_simulators.plant import LabSample, Node, Step


@dataclass
class Playback:
    """After the last row every tag is Bad, so that no client takes old values for live ones."""

    period: float
    read_only: Sequence[Node]
    writable: Mapping[Node, str]
    rows: Iterator[tuple[Sequence[float], Sequence[LabSample]]]

    def step(self) -> Step:
        values, lab_samples = next(self.rows, ([math.nan] * len(self.read_only), ()))
        return Step(dict(zip(self.read_only, values, strict=True)), lab_samples)
