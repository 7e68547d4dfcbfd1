"""`softsense simulate`."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from urllib.parse import quote

from softsense.api.server import cannot_listen
from softsense.cli.logs import start_logging
from softsense.cli.options import check_service_url, token_from_environment
from softsense.cli.process import run_until_stopped
from softsense.cli.simulation.plants import Simulation
from softsense.common.errors import counted
from softsense_simulators.lab import Delivery, Lab
from softsense_simulators.plant import Step
from softsense_simulators.playback import Playback
from softsense_simulators.pusher import Pusher
from softsense_simulators.server import PlantServer


@asynccontextmanager
async def simulating(
    simulation: Simulation,
    port: int,
    service: str,
    *,
    has_lab: bool = True,
    on_step: Callable[[Step, float], None] = lambda step, at: None,
) -> AsyncIterator[PlantServer]:
    """Run the plant's server and its lab; and push its samples, if the sensor does not poll."""
    url = f"{service.rstrip('/')}/v1/sensors/{quote(simulation.sensor)}"
    secret = token_from_environment()
    headers = {"Authorization": f"Bearer {secret}"} if secret else {}
    async with AsyncExitStack() as stack:
        lab = await stack.enter_async_context(Lab(f"{url}/lab-results", _show_delivery, headers))
        pusher = None
        if simulation.pushed is not None:
            pusher = Pusher(
                f"{url}/samples", simulation.pushed, lambda why: print(f"push: {why}"), headers
            )
            stack.callback(asyncio.create_task(pusher.run()).cancel)

        def take_step(step: Step, at: float) -> None:
            on_step(step, at)
            if pusher is not None:
                pusher.offer(step, at)
            for sample in step.lab_samples if has_lab else ():
                lab.draw(sample, at)

        waits = isinstance(simulation.plant, Playback) and pusher is None
        server = PlantServer(simulation.plant, port, take_step, wait_for_reader=waits)
        try:
            await stack.enter_async_context(server)
        except OSError as error:
            raise cannot_listen(f"127.0.0.1:{port}", error) from None
        yield server


def _show_delivery(delivery: Delivery) -> None:
    sample, outcome = delivery.sample, delivery.problem
    if delivery.receipt is not None:
        replayed = counted(delivery.receipt.get("replayed_samples", 0), "sample")
        outcome = f"{delivery.receipt.get('status')}, {replayed} replayed"
    age = time.time() - delivery.drawn_at
    print(f"lab: {sample.measurement} = {sample.value:.4g}, drawn {age:.0f} s ago: {outcome}")


def run_simulation(simulation: Simulation, port: int, service: str, *, has_lab: bool) -> None:
    check_service_url(service)
    start_logging(logging.INFO)

    async def work(stop: asyncio.Event) -> None:
        async with simulating(simulation, port, service, has_lab=has_lab) as server:
            print(f"Serving {server.endpoint}: {simulation.description}.")
            sent = ["samples"] * (simulation.pushed is not None) + ["any lab results"] * has_lab
            print(f"Posting {' and '.join(sent)} to {service}. " * bool(sent) + "Ctrl-C stops.")
            await stop.wait()

    run_until_stopped(work)
