"""Reads and writes of thousands of tags in OPC UA's binary form (OPC 10000-6, 5.2).

asyncua makes several objects for each tag, each time. Here a tag's bytes are made once, by
asyncua, and only plain Good numbers are read without it.
"""

import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from types import SimpleNamespace
from typing import Any, NamedTuple

from asyncua import Client, ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

_TYPE = ua.VariantType
_NUMBERS = dict(enumerate("?bBhHiIqQfd", _TYPE.Boolean.value))  # struct's codes, by type
_PACKERS = {kind: struct.Struct(f"<{code}").pack for kind, code in _NUMBERS.items()}
_FINITE = {  # the exponent's bits are not all set
    "f": rb"..(?![\x80-\xff][\x7f\xff])..",
    "d": rb".{6}(?![\xf0-\xff][\x7f\xff])..",
}
_FRESH = struct.pack("<di", 0, ua.TimestampsToReturn.Neither)  # with MaxAge 0
_COUNT = struct.Struct("<i")


class SoftsenseEncoded(bytes):
    """A field that is sent as it is. asyncua finds a field's encoder by the name of its type."""


ua_binary.Primitives.SoftsenseEncoded = SimpleNamespace(pack=bytes)  # type: ignore[attr-defined]


@dataclass
class _Request:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    Parameters: SoftsenseEncoded = field(default_factory=SoftsenseEncoded)


@cache
def _plain(mask: int, kind: int) -> tuple[re.Pattern[bytes], struct.Struct] | None:
    """By a DataValue's first two bytes: what matches a run of Good, finite numbers like it, and
    the shape of each."""
    if (code := _NUMBERS.get(kind)) is None or mask not in range(1, 64, 2):
        return None
    number = _FINITE.get(code) or b".{%d}" % struct.calcsize(f"<{code}")
    status, stamps = 2 * (mask & 2), 8 * (mask & 0x0C).bit_count() + 2 * (mask & 0x30).bit_count()
    one = re.escape(bytes([mask, kind])) + number + rb"\0{%d}.{%d}" % (status, stamps)
    return re.compile(b"(?:%b){0,256}" % one, re.S), struct.Struct(f"<2x{code}{status + stamps}x")


def asking_value(node: ua.NodeId) -> bytes:
    return ua_binary.struct_to_binary(ua.ReadValueId(node, ua.AttributeIds.Value))


async def read_values(client: Client, asked: Sequence[bytes]) -> list[float | ua.DataValue]:
    """A float for each that is a finite number whose status is plain Good."""
    kind = ua.ObjectIds.ReadRequest_Encoding_DefaultBinary
    count, data = await _send(client, kind, _FRESH, asked)
    return decoded_values(count, data)


def decoded_values(count: int, data: bytes) -> list[float | ua.DataValue]:
    values: list[float | ua.DataValue] = []
    at = 0
    while len(values) < count:
        plain = _plain(data[at], data[at + 1]) if at + 1 < len(data) else None
        if plain and (run := plain[0].match(data, at)) and run.end() > at:
            values += map(float, chain.from_iterable(plain[1].iter_unpack(run[0])))
            at = run.end()
        else:
            rest = Buffer(data, at)
            values.append(ua_binary.struct_from_binary(ua.DataValue, rest))
            at = len(data) - len(rest)
    return values[:count]


class Writing(NamedTuple):
    """A write to one tag, but for the value, which comes last."""

    head: bytes
    pack: Callable[[Any], bytes]
    kind: ua.VariantType

    @classmethod
    def of(cls, node: ua.NodeId, element: int | None, kind: ua.VariantType) -> "Writing":
        """The value alone: many servers refuse a write that carries a status or a timestamp."""
        pack = _PACKERS.get(kind) or getattr(ua_binary.Primitives, kind.name).pack
        value = "" if kind is _TYPE.String else 0
        index: Any = None if element is None else str(element)
        data = ua.DataValue(
            ua.Variant(value if element is None else [value], kind), StatusCode=None
        )
        whole = ua_binary.struct_to_binary(ua.WriteValue(node, ua.AttributeIds.Value, index, data))
        return cls(whole.removesuffix(pack(value)), pack, kind)


async def write_values(client: Client, writes: Sequence[bytes]) -> list[int]:
    """The status of each."""
    kind = ua.ObjectIds.WriteRequest_Encoding_DefaultBinary
    count, data = await _send(client, kind, b"", writes)
    return list(struct.unpack_from(f"<{count}I", data))


async def _send(
    client: Client, kind: Any, head: bytes, items: Sequence[bytes]
) -> tuple[int, bytes]:
    """The number of results, and the answer from the first of them on."""
    if (protocol := client.uaclient.protocol) is None:
        raise ConnectionError("Connection is not open")
    body = SoftsenseEncoded(head + _COUNT.pack(len(items)) + b"".join(items))
    answer = await protocol.send_request(_Request(ua.FourByteNodeId(kind), Parameters=body))
    ua_binary.nodeid_from_binary(answer)
    ua_binary.struct_from_binary(ua.ResponseHeader, answer).ServiceResult.check()
    return max(_COUNT.unpack(answer.read(_COUNT.size))[0], 0), bytes(answer.read(len(answer)))
