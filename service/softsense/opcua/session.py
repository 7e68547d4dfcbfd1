"""Reading and writing tags in one OPC UA session. Nothing that it learns outlives it."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from softsense.config.tags import Tag
from softsense.opcua.values import Reading, bare, reading_of, variant_of

_IDS = ua.ObjectIds
_TOO_MANY = (ua.StatusCodes.BadTooManyOperations, ua.StatusCodes.BadEncodingLimitsExceeded)
_NO_NAMESPACE = "the server has no such namespace"

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, slots=True)
class Setting:
    """A number for a tag."""

    tag: Tag
    value: float
    wraps: bool = False


class Session:
    """A failure of one tag is in that tag's result. A failure of the session raises."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._namespaces: dict[str, int] = {}
        self._types: dict[Tag, ua.VariantType] = {}
        self._most = {"read": 10_000, "write": 10_000}  # nodes in one request

    async def learn_limits(self) -> None:
        limits = {
            "read": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            "write": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        }
        for service, node in limits.items():
            limit = reading_of(await self._read_standard(node)).value
            if limit >= 1:  # 0, or no value, means that none is advertised
                self._most[service] = int(limit)

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        if not tags:  # still a round trip, so that an empty sample proves the plant is there
            await self._read_standard(_IDS.Server_ServerStatus_State)
        nodes = await self._resolve(tags)
        values = await self._read(list(nodes.values()), ua.AttributeIds.Value)
        readings = dict(zip(nodes, map(reading_of, values), strict=True))
        return [readings.get(tag) or Reading(math.nan, _NO_NAMESPACE) for tag in tags]

    async def write(self, settings: Sequence[Setting]) -> dict[Tag, str]:
        """Returns why each refused tag was refused."""
        nodes = await self._resolve([setting.tag for setting in settings])
        refused = {s.tag: _NO_NAMESPACE for s in settings if s.tag not in nodes}
        refused |= await self._learn_types({t: n for t, n in nodes.items() if t not in self._types})
        writes = {}
        for setting in settings:
            tag = setting.tag
            if tag in refused:
                continue
            try:
                variant = variant_of(setting.value, self._types[tag], wraps=setting.wraps)
            except ValueError as error:
                refused[tag] = str(error)
                continue
            writes[tag] = ua.WriteValue(nodes[tag], ua.AttributeIds.Value, Value=bare(variant))

        async def send(chunk: list[ua.WriteValue]) -> list[ua.StatusCode]:
            return await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=chunk))

        statuses = await self._in_chunks("write", send, list(writes.values()))
        for tag, status in zip(writes, statuses, strict=True):
            if not status.is_good():
                refused[tag] = status.name
                del self._types[tag]  # the node may have been made anew
        return refused

    async def _resolve(self, tags: Sequence[Tag]) -> dict[Tag, ua.NodeId]:
        """Leaves out tags whose namespace is unknown. A starting server may yet add it."""
        if any(isinstance(t.namespace, str) and t.namespace not in self._namespaces for t in tags):
            array = (await self._read_standard(_IDS.Server_NamespaceArray)).Value
            uris = array.Value if array and isinstance(array.Value, list) else []
            self._namespaces = {uri: index for index, uri in enumerate(uris)}
        nodes = {}
        for tag in tags:
            index: Any = tag.namespace
            if isinstance(index, str):
                index = self._namespaces.get(index)
            if index is not None:
                identifier: Any = tag.identifier
                nodes[tag] = ua.NodeId(identifier, index)
        return nodes

    async def _learn_types(self, nodes: dict[Tag, ua.NodeId]) -> dict[Tag, str]:
        """Returns why a type could not be learned."""
        unknown = {}
        found = await self._read(list(nodes.values()), ua.AttributeIds.DataType)
        for tag, data in zip(nodes, found, strict=True):
            if data.Value is None or not isinstance(data.Value.Value, ua.NodeId):
                unknown[tag] = (data.StatusCode or ua.StatusCode()).name
                continue
            try:
                kind = await data_type_to_variant_type(self._client.get_node(data.Value.Value))
            except (ua.UaError, ValueError):
                unknown[tag] = "its data type is not one that holds a number"
                continue
            if kind is ua.VariantType.Variant:  # an abstract type, such as Number
                whole = {_IDS.Integer: ua.VariantType.Int32, _IDS.UInteger: ua.VariantType.UInt32}
                kind = whole.get(data.Value.Value.Identifier, ua.VariantType.Double)  # type: ignore[arg-type]
            self._types[tag] = kind
        return unknown

    async def _read_standard(self, node: Any) -> ua.DataValue:
        return (await self._read([ua.NodeId(node)], ua.AttributeIds.Value))[0]

    async def _read(self, nodes: list[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
        async def send(chunk: list[ua.NodeId]) -> list[ua.DataValue]:
            return await self._client.uaclient.read_attributes(chunk, attribute)  # with MaxAge 0

        return await self._in_chunks("read", send, nodes)

    async def _in_chunks(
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
                self._most[service] = len(chunk) // 2
                continue
            if len(answers) != len(chunk):
                raise ConnectionError(f"the server answered {len(answers)} of {len(chunk)} items")
            results += answers
        return results
