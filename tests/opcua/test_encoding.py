"""The bulk encoding, against asyncua's own."""

import math
import random
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from softsense.opcua.encoding import Writing, decoded_values

KINDS = {
    "Boolean": True, "SByte": -7, "Byte": 200, "Int16": -300, "UInt16": 60_000, "Int32": -(2**31),
    "UInt32": 2**32 - 1, "Int64": -(2**62), "UInt64": 2**63, "Float": 1.5, "Double": 0.1,
}  # fmt: skip
OTHERS = [math.nan, math.inf, "1.5", [1.0, 2.0], None, datetime(2024, 3, 1, tzinfo=UTC)]
STATUSES = None, 0, 0x500, ua.StatusCodes.UncertainLastUsableValue, ua.StatusCodes.BadNodeIdUnknown


def test_plain_numbers_are_floats_and_all_else_is_what_asyncua_reads():
    rng, sent, expected = random.Random(0), [], []
    for _ in range(3000):
        kind, status = rng.choice([*KINDS, None, None]), rng.choice(STATUSES)
        value = (
            ua.Variant(KINDS[kind], ua.VariantType[kind])
            if kind
            else ua.Variant(rng.choice(OTHERS))
        )
        stamps = {
            f"{side}{part}": given
            for side in ("Source", "Server")
            for part, given in (("Timestamp", OTHERS[-1]), ("Picoseconds", 5))
            if rng.random() < 0.5
        }
        code = None if status is None else ua.StatusCode(status)
        sent.append(struct_to_binary(ua.DataValue(value, StatusCode=code, **stamps)))
        is_plain = kind and not status
        theirs = struct_from_binary(ua.DataValue, Buffer(sent[-1]))
        expected.append(float(KINDS[kind]) if is_plain else theirs)
    assert repr(decoded_values(len(sent), b"".join(sent))) == repr(expected)


@pytest.mark.parametrize(("kind", "code"), [("Float", "f4"), ("Double", "f8")])
def test_long_run_of_any_bits_keeps_its_numbers_and_leaves_out_what_is_not_finite(kind, code):
    numbers = np.frombuffer(random.Random(0).randbytes(80_000), code).tolist()
    numbers += [math.inf, -math.inf, float(np.finfo(code).max), float(np.finfo(code).min)]
    sent = [struct_to_binary(ua.DataValue(ua.Variant(n, ua.VariantType[kind]))) for n in numbers]
    found = decoded_values(len(sent), b"".join(sent) + sent[-1])
    plain = [value if isinstance(value, float) else None for value in found]
    assert plain == [number if math.isfinite(number) else None for number in numbers]


@pytest.mark.parametrize("element", [None, 3])
@pytest.mark.parametrize(("kind", "value"), [*KINDS.items(), ("String", "0.25")])
def test_write_is_the_value_alone_with_no_status_or_timestamp(kind, value, element):
    node, kind = ua.NodeId("Tag", 2), ua.VariantType[kind]
    writing = Writing.of(node, element, kind)
    rest = Buffer(writing.head + writing.pack(value))
    found = struct_from_binary(ua.WriteValue, rest)
    assert (found.NodeId, found.AttributeId, len(rest)) == (node, ua.AttributeIds.Value, 0)
    assert found.IndexRange == (None if element is None else "3")
    assert found.Value.Value == ua.Variant(value if element is None else [value], kind)
    mask = 10 + 4 + 4 + (element is not None)  # after the node, the attribute and the range
    assert writing.head[mask] == 0b1
