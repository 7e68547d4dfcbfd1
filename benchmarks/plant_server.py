"""An OPC UA server with the tags of a whole site. It notes when each heartbeat is written.

Every sensor's tags show the same simulated plant. The site's reads and writes are answered from
their bytes, since asyncua's own handling would take more of the processor than the service does.
"""

import asyncio
import logging
import struct
import sys
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
from asyncua import Server, ua
from asyncua.common.utils import Buffer
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from softsense.opcua.encoding import SoftsenseEncoded

IDS = ua.ObjectIds
READ, WRITE = (ua.NodeId(n) for n in (631, 673))  # the requests' encodings; answers are 3 higher
FIXED = {  # what is not a reading: a type, the server's state, and its service level
    "type": ua.Variant(ua.NodeId(IDS.Double)),
    IDS.Server_ServerStatus_State: ua.Variant(0, ua.VariantType.Int32),
    IDS.Server_ServiceLevel: ua.Variant(255, ua.VariantType.Byte),
}
FIXED = {key: struct_to_binary(ua.DataValue(value)) for key, value in FIXED.items()}


@dataclass
class Answer:
    TypeId: ua.NodeId
    ResponseHeader: ua.ResponseHeader
    Results: SoftsenseEncoded


@cache
def keys_of(request):
    """For each item, its column of the readings or its key in FIXED. None if it is not ours."""
    keys = []
    for item in struct_from_binary(ua.ReadParameters, Buffer(request)).NodesToRead:
        name = item.NodeId.Identifier
        if not item.NodeId.NamespaceIndex:
            keys.append(name)
        else:
            keys.append("type" if item.AttributeId == ua.AttributeIds.DataType else name[-1])
    return keys if all(isinstance(key, str) or key in FIXED for key in keys) else None


async def serve(port, readings, first_second, log):
    usual = UaProcessor._process_message

    async def process(self, kind, header, sequence, body):
        request = bytes(body)
        if kind == WRITE:
            if beats := request.count(b"beat"):
                print(time.time(), beats, file=log, flush=True)
            results = request[:4] + bytes(4 * struct.unpack_from("<i", request)[0])
        elif kind == READ and (keys := keys_of(request)):
            row = readings[int(time.time()) - first_second].tolist()
            values = {str(at): struct.pack("<BBd", 1, 11, v) for at, v in enumerate(row)} | FIXED
            results = struct.pack("<i", len(keys)) + b"".join(map(values.__getitem__, keys))
        else:
            return await usual(self, kind, header, sequence, body)
        kind, results = ua.FourByteNodeId(kind.Identifier + 3), results + bytes(4)
        answer = Answer(kind, ua.ResponseHeader(), SoftsenseEncoded(results))
        self.send_response(header.RequestHandle, sequence, answer)
        return True

    UaProcessor._process_message = process
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.disable_clock()
    await server.register_namespace("urn:site")
    async with server:
        await asyncio.Event().wait()


logging.disable(logging.WARNING)
port, readings, first_second = sys.argv[1:]
asyncio.run(serve(port, np.load(readings), int(first_second), sys.stdout))
