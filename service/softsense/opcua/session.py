"""Reading and writing tags in one OPC UA session. Nothing that it learns outlives it."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from softsense.config.tags import Tag
from softsense.opcua import fitness
from softsense.opcua.encoding import Writing, asking_value, read_values, write_values
from softsense.opcua.values import Reading, Readings, held_as, name_of, reading_of

_IDS = ua.ObjectIds
_TOO_MANY = (
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadEncodingLimitsExceeded,
    ua.StatusCodes.BadRequestTooLarge,
    ua.StatusCodes.BadResponseTooLarge,
)
_NOT_AS_WRITTEN = {  # Good, and yet the tag has another value
    "GoodClamped": "GoodClamped: the server has limited it. Set write_limits inside its range",
    "GoodLocalOverride": "GoodLocalOverride: the server keeps a value of its own",
}
NO_NAMESPACE = "the server has no such namespace"
_NOWHERE = Reading(math.nan, NO_NAMESPACE)
_FITNESS = [asking_value(item.NodeId) for item in fitness.NODES]
_MOST_PLANS = 16
_LOST = "BadNodeIdUnknown", NO_NAMESPACE

# A number for a tag, and whether it is a count that wraps. Thousands are made each sample.
Setting: TypeAlias = tuple[Tag, float, bool]
Item = TypeVar("Item")
Result = TypeVar("Result")


class BarredError(Exception):
    """This instance may not write now."""


@dataclass(frozen=True)
class Place:
    node: ua.NodeId
    element: int | None = None

    @cached_property
    def request(self) -> bytes:
        return asking_value(self.node)


class _Plan(NamedTuple):
    """A read, worked out once for all the times that it is repeated."""

    tags: Sequence[Tag]
    places: dict[Tag, Place]
    asked: list[bytes]  # each node once
    columns: list[int]  # for each tag, its node among those
    special: list[int]  # the tags that are elements of arrays, or have no place

    @classmethod
    def of(cls, tags: Sequence[Tag], places: dict[Tag, Place]) -> "_Plan":
        own, asked = [places.get(tag) for tag in tags], dict[bytes, int]()
        columns = [asked.setdefault(p.request, len(asked)) if p else 0 for p in own]
        special = [at for at, place in enumerate(own) if place is None or place.element is not None]
        return cls(tags, places, [*asked, *_FITNESS], columns, special)


class Session:
    """A failure of one tag is in that tag's result. A failure of the session raises."""

    def __init__(self, client: Client, *, use_service_level: bool = True) -> None:
        self.client, self._use_service_level = client, use_service_level
        self.fitness, self.uris = fitness.Fitness(), tuple[str, ...]()  # as last read
        self.history_stamps = ua.TimestampsToReturn.Source
        self.types: dict[Tag, ua.VariantType] = {}
        self._places: dict[Tag, Place] = {}
        self._plans: dict[int, _Plan] = {}  # by the id of a tuple of tags
        self._writings: dict[Tag, Writing] = {}
        self._most = {"read": 10_000, "write": 10_000, "history": 100}  # nodes in one request

    async def get_acquainted(self) -> None:
        limits = {
            "read": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            "write": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            "history": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData,
        }
        for service, node in limits.items():
            limit = reading_of(await self.read_standard(node)).value
            if limit >= 1:  # 0, or no value, means that none is advertised
                self._most[service] = int(limit)
        await self.namespaces()
        await self.read([])

    async def read(self, tags: Sequence[Tag]) -> Readings:
        """The server's state comes last in the same request, so no value is newer than it.

        A tuple that is given again is not encoded again.
        """
        plan = self._plans.get(id(tags)) or await self._plan(tags)
        values = await self.in_chunks("read", partial(read_values, self.client), plan.asked)
        state, level = map(_data_value, values[-2:])
        self.fitness = fitness.Fitness.of(state, level if self._use_service_level else None)
        found: list[Any] = [values[column] for column in plan.columns]
        unusual = {}
        odd = [at for at, value in enumerate(found) if type(value) is not float]
        for at in sorted({*plan.special, *odd}):
            place = plan.places.get(tag := tags[at])
            reading = reading_of(_data_value(found[at]), place.element) if place else _NOWHERE
            if reading.problem:
                unusual[tag] = reading
            found[at] = math.nan if reading.problem else reading.value
        # A node that is unknown may come back as something else, and a namespace may be added.
        lost = [tag for tag, own in unusual.items() if own.problem in _LOST]
        for tag in lost:
            self._places.pop(tag, None)
        if lost and id(tags) in self._plans:
            again = await self.resolve(lost)
            if any(again.get(tag) != plan.places.get(tag) for tag in lost):
                self._plans.clear()
        return Readings(tags, np.array(found, np.float64), unusual)

    async def _plan(self, tags: Sequence[Tag]) -> _Plan:
        plan = _Plan.of(tags, await self.resolve(tags))
        if isinstance(tags, tuple):
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            self._plans[id(tags)] = plan  # which holds the tuple, so that its id stays its own
        return plan

    async def write(
        self, settings: Sequence[Setting], may_write: Callable[[], bool] = lambda: True
    ) -> dict[Tag, str]:
        """Returns why each refused tag was refused. `may_write` is asked before each request."""
        writings = [self._writings.get(tag) for tag, _, _ in settings]
        refused: dict[Tag, str] = {}
        if not all(writings):
            new = [tag for tag, _, _ in settings if tag not in self._writings]
            refused = await self._prepare_writes(new)
            writings = [self._writings.get(tag) for tag, _, _ in settings]
        tags, writes = [], []
        for (tag, value, wraps), writing in zip(settings, writings, strict=True):
            try:
                if writing is None:
                    raise ValueError(refused.get(tag, "its last write was refused"))
                head, pack, kind = writing
                writes.append(head + pack(held_as(value, kind, wraps=wraps)))
                tags.append(tag)
            except ValueError as error:
                refused[tag] = str(error)

        async def send(chunk: list[bytes]) -> list[int]:
            if not may_write():
                raise BarredError
            return await write_values(self.client, chunk)

        for tag, code in zip(tags, await self.in_chunks("write", send, writes), strict=True):
            if code:
                name = name_of(status := ua.StatusCode(ua.UInt32(code)))
                if not status.is_good() or name in _NOT_AS_WRITTEN:
                    refused[tag] = _NOT_AS_WRITTEN.get(name, name)
        for tag in refused:  # the node may be made anew
            for known in (self.types, self._places, self._writings):
                known.pop(tag, None)
        return refused

    async def _prepare_writes(self, tags: Sequence[Tag]) -> dict[Tag, str]:
        """Returns why a tag cannot be written."""
        places = await self.resolve(tags)
        refused = {tag: NO_NAMESPACE for tag in tags if tag not in places}
        refused |= await self.learn_types({t: p for t, p in places.items() if t not in self.types})
        for tag, place in places.items():
            try:
                if (kind := self.types.get(tag)) is not None:
                    held_as(0, kind)
                    self._writings[tag] = Writing.of(place.node, place.element, kind)
            except ValueError as error:
                refused[tag] = str(error)
        return refused

    async def resolve(self, tags: Sequence[Tag]) -> dict[Tag, Place]:
        """Leaves out tags whose namespace is unknown. A starting server may yet add it."""
        places = {tag: self._places[tag] for tag in tags if tag in self._places}
        if len(places) == len(tags) or not (new := [tag for tag in tags if tag not in places]):
            return places
        uris = await self.namespaces() if any(isinstance(t.namespace, str) for t in new) else []
        indexes: dict[int | str, Any] = {uri: index for index, uri in enumerate(uris)}

        def node_of(tag: Tag) -> ua.NodeId:
            identifier: Any = tag.identifier
            return ua.NodeId(identifier, indexes.get(tag.namespace, tag.namespace))

        new = [tag for tag in new if isinstance(tag.namespace, int) or tag.namespace in indexes]
        found = {tag: Place(node_of(tag), tag.element) for tag in new}
        # `s=Trays[3]` is a node of that name, if there is one; and else an element of `s=Trays`.
        unclear = {t: split for t in new if t.element is None and (split := t.as_element())}
        kinds = await self.read_attribute([*map(node_of, unclear)], ua.AttributeIds.NodeClass)
        for (tag, (whole, element)), kind in zip(unclear.items(), kinds, strict=True):
            if kind.StatusCode and kind.StatusCode.is_bad():
                found[tag] = Place(node_of(whole), element)
        self._places |= found
        return places | found

    async def namespaces(self) -> list[str]:
        array = (await self.read_standard(_IDS.Server_NamespaceArray)).Value
        found = tuple(array.Value) if array and isinstance(array.Value, list) else ()
        self.uris = self.uris if found == self.uris else found
        return list(found)

    async def learn_types(self, places: dict[Tag, Place]) -> dict[Tag, str]:
        """Returns why a type could not be learned."""
        unknown, nodes = {}, [place.node for place in places.values()]
        found = await self.read_attribute(nodes, ua.AttributeIds.DataType)
        for tag, data in zip(places, found, strict=True):
            if data.Value is None or not isinstance(data.Value.Value, ua.NodeId):
                unknown[tag] = (data.StatusCode or ua.StatusCode()).name
                continue
            try:
                kind = await data_type_to_variant_type(self.client.get_node(data.Value.Value))
            except (ua.UaError, ValueError):
                unknown[tag] = "its data type is not one that holds a number"
                continue
            if kind is ua.VariantType.Variant:  # an abstract type, such as Number
                whole = {_IDS.Integer: ua.VariantType.Int32, _IDS.UInteger: ua.VariantType.UInt32}
                kind = whole.get(data.Value.Value.Identifier, ua.VariantType.Double)  # type: ignore[arg-type]
            self.types[tag] = kind
        return unknown

    async def read_standard(self, node: Any) -> ua.DataValue:
        return (await self.read_attribute([ua.NodeId(node)], ua.AttributeIds.Value))[0]

    async def read_attribute(
        self, nodes: list[ua.NodeId], attribute: ua.AttributeIds
    ) -> list[ua.DataValue]:
        return await self._read([ua.ReadValueId(node, attribute) for node in nodes])

    async def _read(self, requests: list[ua.ReadValueId]) -> list[ua.DataValue]:
        async def send(chunk: list[ua.ReadValueId]) -> list[ua.DataValue]:
            fresh = ua.ReadParameters(0, ua.TimestampsToReturn.Neither, chunk)
            return await self.client.uaclient.read(fresh)

        return await self.in_chunks("read", send, requests)

    async def in_chunks(
        self,
        service: str,
        send: Callable[[list[Item]], Awaitable[list[Result]]],
        items: list[Item],
    ) -> list[Result]:
        """Keep to the server's limit, and halve it when the server says that it is lower."""
        results: list[Result] = []
        while chunk := items[len(results) : len(results) + self._most[service]]:
            try:
                answers = await send(chunk)
            except ua.UaStatusCodeError as error:
                if error.code not in _TOO_MANY or len(chunk) == 1:
                    raise
                self._most[service] = min(self._most[service], len(chunk) // 2)
                continue
            if len(answers) != len(chunk):
                raise ConnectionError(f"the server answered {len(answers)} of {len(chunk)} items")
            results += answers
        return results


def _data_value(value: float | ua.DataValue) -> ua.DataValue:
    return ua.DataValue(ua.Variant(value)) if isinstance(value, float) else value
