"""`softsense simulate`."""

import asyncio
import logging
import os
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import httpx

from softsense.api.server import cannot_listen
from softsense.cli.examples import PLANTS, example_file
from softsense.cli.process import run_until_stopped, start_logging, warn
from softsense.config.errors import InputError, counted, quoted
from softsense.config.loader import load_sensor
from softsense.config.schema import SensorConfig
from softsense.config.tags import Tag
from softsense.config.times import SECOND, format_duration
from softsense.offline.recording import place, row_spacing
from softsense.tables.files import Spelling, read_data
from softsense_simulators.lab import Delivery, Lab
from softsense_simulators.plant import LabSample, Node, Plant, Step
from softsense_simulators.playback import Playback
from softsense_simulators.server import PlantServer


@dataclass(frozen=True)
class Simulation:
    sensor: str  # whose lab results the lab posts
    plant: Plant
    description: str


def example_plant(name: str, speed: float, seed: int | None, lab_delay: int | None) -> Simulation:
    if name not in PLANTS and os.path.isfile(name):  # noqa: PTH113 (never raises)
        raise InputError(f"{name}: a sensor file needs --recording DATA, the rows to serve.")
    description = f"the {name}, for the sensor file {example_file(name)}"
    delay = {} if lab_delay is None else {"lab_delay": lab_delay / SECOND}
    return Simulation(name, PLANTS[name](seed=seed, speed=speed, **delay), description)


def recorded_plant(
    name: str, path: Path, lab: Path | None, lab_delay: int, spelling: Spelling
) -> Simulation:
    """Rows that are further apart than the sample time are played faster: one for each sample."""
    config = load_sensor(example_file(name) if name in PLANTS else Path(name))
    tags = [signal.tag for signal in config.sampled if signal.tag]
    if len(tags) < len(config.sampled):
        raise InputError(
            f"{config.path}: a recording is served on the sensor's tags. "
            "Give every input and online measurement a tag."
        )
    if any(tag.namespace == 0 for tag in (*tags, *_written(config))):
        raise InputError(f"{config.path}: namespace 0 is the server's own. Give tags ns= or nsu=.")
    data = read_data(path, config, spelling)
    spacing = row_spacing(data) or 0
    step = round(spacing) if spacing > 1.5 * config.sample_time else config.sample_time
    recording = place(config, data, lab, lab_delay, spelling, step)
    warn(recording.notes)

    period, drawn = config.sample_time / SECOND, defaultdict(list)
    for report in recording.reports:
        result = report.result
        delay = (report.reported_at - result.sampled_at) / step * period
        sample = LabSample(result.measurement, result.value, delay)
        drawn[recording.grid.nearest(result.sampled_at)].append(sample)
    columns = {_node(tag): column for column, tag in enumerate(tags)}
    rows = recording.readings[:, list(columns.values())]
    playback = Playback(
        period,
        list(columns),
        {_node(tag): kind for tag, kind in _written(config).items()},
        ((row.tolist(), drawn.get(at, ())) for at, row in enumerate(rows)),
    )
    pace = f", {step / config.sample_time:,.6g} times as fast" if step != config.sample_time else ""
    description = (
        f"{counted(len(rows), 'row')} of {path}, one every "
        f"{format_duration(config.sample_time)}{pace}, from the first time that they are read"
    )
    return Simulation(config.name, playback, description)


def _node(tag: Tag) -> Node:
    return Node(tag.identifier, tag.namespace)


def _written(config: SensorConfig) -> dict[Tag, str]:
    kinds = {tag: "Double" for s in config.estimated for tag in (s.write, s.write_std)}
    if config.opcua:
        kinds |= {config.opcua.quality_tag: "Int16", config.opcua.heartbeat_tag: "UInt16"}
    return {tag: kind for tag, kind in kinds.items() if tag}


@asynccontextmanager
async def simulating(
    simulation: Simulation,
    port: int,
    service: str | None,
    on_delivery: Callable[[Delivery], None],
    on_step: Callable[[Step, float], None] = lambda step, at: None,
) -> AsyncIterator[PlantServer]:
    """Run the plant's server, and its lab if there is a service to post to."""
    async with AsyncExitStack() as stack:
        lab = None
        if service is not None:
            url = f"{service.rstrip('/')}/v1/sensors/{quote(simulation.sensor)}/lab-results"
            lab = await stack.enter_async_context(Lab(url, on_delivery))

        def take_step(step: Step, at: float) -> None:
            on_step(step, at)
            for sample in step.lab_samples:
                if lab is not None:
                    lab.draw(sample, at)

        is_recording = isinstance(simulation.plant, Playback)
        server = PlantServer(simulation.plant, port, take_step, wait_for_reader=is_recording)
        try:
            await stack.enter_async_context(server)
        except OSError as error:
            raise cannot_listen(f"127.0.0.1:{port}", error) from None
        yield server


def describe_delivery(delivery: Delivery) -> str:
    sample = delivery.sample
    age = time.time() - delivery.drawn_at
    drawn = f"{sample.measurement} = {sample.value:.4g}, drawn {age:.0f} s ago"
    if delivery.receipt is None:
        return f"lab: {drawn}: {delivery.problem}"
    replayed = counted(delivery.receipt.get("replayed_samples", 0), "sample")
    return f"lab: {drawn}: {delivery.receipt.get('status')}, {replayed} replayed"


def run_simulation(simulation: Simulation, port: int, service: str | None) -> None:
    if service is not None:
        _check_url(service)
    start_logging(logging.INFO)

    async def work(stop: asyncio.Event) -> None:
        async with simulating(
            simulation, port, service, lambda delivery: print(describe_delivery(delivery))
        ) as server:
            print(f"Serving {server.endpoint}: {simulation.description}.")
            print((f"The lab posts to {service}. " if service else "") + "Ctrl-C stops.")
            await stop.wait()

    run_until_stopped(work)


def _check_url(service: str) -> None:
    try:
        url = httpx.URL(service)
        if url.scheme in ("http", "https") and url.host and (url.port or 0) <= 0xFFFF:
            return
    except (httpx.InvalidURL, UnicodeError):
        pass
    raise InputError(f"--service {quoted(service)} is not a URL like http://127.0.0.1:8000.")
