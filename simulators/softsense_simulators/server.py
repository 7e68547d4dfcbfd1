"""A plant as an OPC UA server on loopback."""

import asyncio
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, Self

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from softsense_simulators.plant import Node, Plant, Step

_LIMIT_NAMESPACE = 100


class PlantServer:
    """Runs inside `async with`.

    Step k is served from half a period before to half a period after its own time, a multiple of
    the period since the epoch. A client that polls on those multiples so gets each step once.
    Each true value is on the tag NAME.TRUE.
    """

    def __init__(
        self,
        plant: Plant,
        port: int,
        on_step: Callable[[Step, float], None],
        *,
        wait_for_reader: bool = False,
    ) -> None:
        """`on_step` gets each step with its time. Port 0 is any free one."""
        self._plant = plant
        self._port = port
        self._on_step = on_step
        self._is_waiting = wait_for_reader
        self._server = Server()
        self._nodes: dict[Node, ua.NodeId] = {}
        self._shown: dict[Node, float] = {}  # what each tag was last set to
        self._served: int | None = None  # the last step's time, in periods
        self._stepping = asyncio.Lock()

    @property
    def endpoint(self) -> str:
        return f"opc.tcp://127.0.0.1:{self._port}"

    async def __aenter__(self) -> Self:
        server = self._server
        await server.init()
        server.set_endpoint(self.endpoint)
        server.set_server_name("softsense simulator")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        server.allow_remote_admin(False)
        server.disable_clock()
        await self._add_nodes()
        server.subscribe_server_callback(CallbackType.PreRead, self._before_read)
        await server.start()
        assert server.bserver is not None
        self._port = server.bserver.port
        self._clock = asyncio.create_task(self._keep_time())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._clock.cancel()
        await self._server.stop()

    async def _add_nodes(self) -> None:
        root, plant = self._server.nodes.objects, self._plant
        self._folder = await root.add_folder(ua.NodeId(NamespaceIndex=ua.Int16(1)), "Plant")
        for node, kind in (dict.fromkeys(plant.readable, "Double") | dict(plant.writable)).items():
            await self._add_node(node, kind, writable=node in (*plant.writable, *plant.controls))

    async def _add_node(self, node: Node, kind: str, *, writable: bool) -> None:
        server = self._server
        index: Any = node.namespace
        if isinstance(index, str):
            index = await server.register_namespace(index)
        while len(known := await server.get_namespace_array()) <= min(index, _LIMIT_NAMESPACE):
            await server.register_namespace(f"urn:plant:{len(known)}")
        identifier: Any = node.identifier
        self._nodes[node] = ua.NodeId(identifier, index)
        name = ua.QualifiedName(str(identifier), index)
        zero = ua.Variant(0.0 if kind in ("Float", "Double") else 0, ua.VariantType[kind])
        variable = await self._folder.add_variable(self._nodes[node], name, zero)
        await variable.set_writable(writable)

    async def _before_read(self, event: Any, _: object) -> None:
        """Catch up first, so that a busy machine never serves the wrong step."""
        asked = event.request_params.NodesToRead
        if event.is_external and self._is_waiting:
            ours = {self._nodes[node] for node in self._plant.readable}
            self._is_waiting = bool(ours) and not any(item.NodeId in ours for item in asked)
        if event.is_external:
            await self._catch_up()

    async def _keep_time(self) -> None:
        while True:
            await self._catch_up()
            await asyncio.sleep((0.5 - time.time() / self._plant.period) % 1 * self._plant.period)

    async def _catch_up(self) -> None:
        if self._is_waiting:
            return
        async with self._stepping:
            present, step = round(time.time() / self._plant.period), None
            first = present if self._served is None else self._served + 1
            for due in range(first, present + 1):
                step, self._served = self._plant.step(self._settings()), due
                self._on_step(step, due * self._plant.period)
            if step is not None:
                truth = {Node(f"{name}.TRUE"): value for name, value in step.truth.items()}
                await self._show(truth | dict(step.readings))

    def _settings(self) -> dict[Node, float]:
        """The controls that a client has changed since they were shown."""
        settings = {}
        for node in self._shown.keys() & self._plant.controls:
            variant = self._server.read_attribute_value(self._nodes[node]).Value
            value = variant.Value if variant else None
            if isinstance(value, float) and math.isfinite(value) and value != self._shown[node]:
                settings[node] = value
        return settings

    async def _show(self, values: dict[Node, float]) -> None:
        self._shown = values
        for node, value in values.items():
            if node not in self._nodes:
                await self._add_node(node, "Double", writable=False)
            status = ua.StatusCodes.BadNoData if math.isnan(value) else ua.StatusCodes.Good
            data = ua.DataValue(
                ua.Variant(float(value), ua.VariantType.Double),
                ua.StatusCode(ua.UInt32(status)),
                SourceTimestamp=datetime.now(UTC),  # type: ignore[arg-type]
            )
            await self._server.write_attribute_value(self._nodes[node], data)
