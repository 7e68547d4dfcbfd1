"""An OPC UA server with the tags of a whole site. It notes when each heartbeat is written.

Every sensor's tags show the same simulated plant. Values are made when they are read, since
setting thousands of nodes each second would take a core from the service.
"""

import asyncio
import logging
import sys
import time

import numpy as np
from asyncua import Server, ua


async def serve(port, readings, first_second, log):
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.disable_clock()
    index, service = await server.register_namespace("urn:site"), server.iserver.attribute_service
    read, write, good = service.read, service.write, ua.StatusCode()
    double = ua.DataValue(ua.Variant(ua.NodeId(ua.ObjectIds.Double)))

    def read_made_up(params):
        items = params.NodesToRead
        if items[0].NodeId.NamespaceIndex != index:
            return read(params)
        if items[0].AttributeId == ua.AttributeIds.DataType:
            return [double] * len(items)
        now = [
            ua.DataValue(ua.Variant(v)) for v in readings[int(time.time()) - first_second].tolist()
        ]
        return [now[int(item.NodeId.Identifier[-1])] for item in items]

    async def write_noted(params, user):
        items = params.NodesToWrite
        if items[0].NodeId.NamespaceIndex != index:
            return await write(params, user)
        if beats := sum(item.NodeId.Identifier.endswith("beat") for item in items):
            print(time.time(), beats, file=log, flush=True)
        return [good] * len(items)

    service.read, service.write = read_made_up, write_noted
    async with server:
        await asyncio.Event().wait()


logging.disable(logging.WARNING)
port, readings, first_second = sys.argv[1:]
asyncio.run(serve(port, np.load(readings), int(first_second), sys.stdout))
