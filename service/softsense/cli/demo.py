"""`softsense demo`: plant, lab and service in one process, talking over real sockets."""

import asyncio
import logging
import socket
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from softsense.api.server import listen, serving, url_of
from softsense.cli.examples import example_file
from softsense.cli.process import run_until_stopped, start_logging
from softsense.cli.simulate import Simulation, describe_delivery, example_plant, simulating
from softsense.config.loader import load_sensor
from softsense.config.schema import SensorConfig
from softsense.config.times import SECOND
from softsense.runtime.feed import Publication
from softsense.runtime.service import Service, compile_estimators
from softsense.store.database import Database
from softsense_simulators.plant import Step
from softsense_simulators.reactor import TRUE_CONCENTRATION

_CHART = 0.21, 0.31  # kmol/m3
_CHART_WIDTH = 33
_HEADING_EVERY = 20  # lines
_TRUTHS_KEPT = 1000


def run_demo(plant: str, port: int, speed: float, seed: int | None) -> None:
    config = load_sensor(example_file(plant))
    # The model stays the one for a plant second; only the clock runs faster.
    config = replace(config, sample_time=round(config.sample_time / speed))
    config = replace(config, stale_after=max(config.stale_after, 3 * config.sample_time))
    simulation = example_plant(plant, SECOND / config.sample_time, seed, None)
    start_logging(logging.WARNING)
    with (
        listen("127.0.0.1", port, no_auth=False) as listener,
        TemporaryDirectory(prefix="softsense-") as folder,
        closing(Database(str(Path(folder, "demo.db")))) as database,
    ):
        print("Starting. The first time, the filter takes some seconds to compile.")
        compile_estimators([config])
        run_until_stopped(lambda stop: _run(config, simulation, database, listener, stop))
    print("\nStopped.")


async def _run(
    config: SensorConfig,
    simulation: Simulation,
    database: Database,
    listener: socket.socket,
    stop: asyncio.Event,
) -> None:
    url, display = url_of(listener), _Display(config)
    async with simulating(
        simulation, 0, url, lambda delivery: print(describe_delivery(delivery)), display.note_truth
    ) as plant:
        assert config.opcua is not None
        config = replace(config, opcua=replace(config.opcua, endpoint=plant.endpoint))
        async with Service([config], database) as service, serving(service, listener):
            print(
                "\nA reactor's concentration is estimated from its temperature. Its catalyst is\n"
                "better than the model knows, which only the lab can tell, and the lab is late.\n\n"
                f"  plant     {plant.endpoint}\n"
                f"  estimate  {url}/v1/sensors/{config.name}/estimate\n"
                f"  API       {url}/docs\n"
                f"  sensor    {config.path}\n\n"
                "In the chart, * is the truth, o the estimate and --- its 95 % band. Ctrl-C stops."
            )
            service.find(config.name).feed.listeners.append(display.show)
            await stop.wait()


class _Display:
    """A line for each sample. Plain text, so that it reads the same in any terminal or log."""

    def __init__(self, config: SensorConfig) -> None:
        self._step = config.sample_time
        self._truths: dict[int, float] = {}
        self._lines = 0

    def note_truth(self, step: Step, at: float) -> None:
        self._truths[round(at * SECOND / self._step)] = step.readings[TRUE_CONCENTRATION]
        if len(self._truths) > _TRUTHS_KEPT:
            del self._truths[next(iter(self._truths))]

    def show(self, publication: Publication) -> None:
        estimate = publication.estimate
        truth = self._truths.get(estimate.time // self._step)
        if publication.cause != "sample" or truth is None:
            return
        if self._lines % _HEADING_EVERY == 0:
            scale = f"{_CHART[0]:<6}{'kmol/m3':^{_CHART_WIDTH - 10}}{_CHART[1]:>6}"
            print(f"\ntime      truth   estimate, 95 %    quality   {scale}")
        self._lines += 1
        value, band = float(estimate.values[0]), 1.96 * float(estimate.stds[0])
        clock = time.strftime("%H:%M:%S", time.localtime(estimate.time / SECOND))
        print(
            f"{clock}  {truth:.4f}  {value:.4f} +- {band:.4f}  {publication.quality.word:9} "
            f"|{_chart(truth, value, band)}|"
        )


def _chart(truth: float, value: float, band: float) -> str:
    def cell(number: float) -> int:
        share = (number - _CHART[0]) / (_CHART[1] - _CHART[0])
        return round(max(0.0, min(1.0, share)) * (_CHART_WIDTH - 1))

    cells = [" "] * _CHART_WIDTH
    for at in range(cell(value - band), cell(value + band) + 1):
        cells[at] = "-"
    cells[cell(value)] = "o"
    cells[cell(truth)] = "*"
    return "".join(cells)
