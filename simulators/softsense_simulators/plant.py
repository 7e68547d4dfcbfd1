"""What the OPC UA server and the lab need of a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol
from uuid import UUID

NAMESPACE = "urn:plant"


@dataclass(frozen=True)
class Node:
    """A tag's address: a namespace URI or index, and an identifier in it."""

    identifier: int | str | UUID | bytes
    namespace: int | str = NAMESPACE


@dataclass(frozen=True)
class LabSample:
    """Drawn at the present step."""

    measurement: str
    value: float
    delay: float  # seconds until the lab reports it


@dataclass(frozen=True)
class Step:
    readings: Mapping[Node, float]  # NaN is served with a Bad status
    lab_samples: Sequence[LabSample] = ()


class Plant(Protocol):
    @property
    def period(self) -> float:
        """Seconds on the wall clock from one step to the next."""

    @property
    def read_only(self) -> Sequence[Node]:
        """The tags that it gives readings for."""

    @property
    def writable(self) -> Mapping[Node, str]:
        """The tags that clients may write, each with the name of its OPC UA type."""

    def step(self) -> Step:
        """Give the present instant, and move on to the next."""
