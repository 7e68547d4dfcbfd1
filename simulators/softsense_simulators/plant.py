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
    truth: Mapping[str, float]  # by the sensor's signal names
    lab_samples: Sequence[LabSample] = ()


class Plant(Protocol):
    @property
    def period(self) -> float:
        """Seconds on the wall clock from one step to the next."""

    @property
    def readable(self) -> Sequence[Node]:
        """The tags that it gives readings for."""

    @property
    def controls(self) -> Sequence[Node]:
        """Those of them that a client may set."""

    @property
    def writable(self) -> Mapping[Node, str]:
        """The tags that take a sensor's results, each with the name of its OPC UA type."""

    def step(self, settings: Mapping[Node, float]) -> Step:
        """Go on to the next instant, given the controls that clients have set since the last."""


def result_tags(estimate: str, sensor: str) -> dict[Node, str]:
    """The tags that an example's sensor writes, in types that a DCS would use."""
    return {
        Node(f"{estimate}.EST"): "Float",
        Node(f"{estimate}.STD"): "Float",
        Node(f"{sensor}.Quality"): "Int16",
        Node(f"{sensor}.Heartbeat"): "UInt16",
    }
