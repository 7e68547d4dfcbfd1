"""`softsense demo`: plant, lab and service in one process, talking over real sockets."""

import asyncio
import logging
import math
import socket
import textwrap
import time
from collections import deque
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from softsense.api.routes.truth import Truth
from softsense.api.server import listen, serving, url_of
from softsense.cli.logs import start_logging
from softsense.cli.process import run_until_stopped
from softsense.cli.simulation.examples import Example, find_example
from softsense.cli.simulation.plants import Options, Simulation, simulated
from softsense.cli.simulation.simulate import simulating
from softsense.common.errors import InputError
from softsense.common.times import SECOND
from softsense.config.loader import load_sensor
from softsense.config.schema import SensorConfig, Signal
from softsense.config.session import SessionConfig
from softsense.runtime.precompile import compile_estimators
from softsense.runtime.sensor.feed import Publication
from softsense.runtime.service import Service
from softsense.store.database import Database
from softsense.store.opening import open_database
from softsense_simulators.plant import Step

_CHART_WIDTH = 33
_HEADING_EVERY = 20  # lines
_LINES_EACH_SECOND = 5  # at most
_SHORTEST_SAMPLE = SECOND // 200
_TRUTHS_KEPT = 1000
_TRUTHS_DRAWN = 20_000  # steps, for the dashboard


def run_demo(plant: str, port: int, plant_port: int, options: Options) -> None:
    example = find_example(plant)
    options = replace(options, speed=options.speed or example.speed)
    simulated(plant, options)  # to refuse an option at once
    start_logging(logging.ERROR if example.is_fitted else logging.WARNING)
    with (
        listen("127.0.0.1", port, no_auth=False) as listener,
        TemporaryDirectory(prefix="softsense-") as folder,
        closing(open_database(str(Path(folder, "demo.db")))) as database,
    ):
        if example.is_fitted:
            print(
                "Fitting a sensor to two days of history. The first time, that takes two minutes."
            )
        real = _sensor_of(example, Path(folder), options.seed)
        config = _sped_up(real, options.speed or example.speed)
        simulation = simulated(plant, replace(options, speed=real.sample_time / config.sample_time))
        print("Starting. The first time, the filter takes some seconds to compile.")
        compile_estimators([config])
        run_until_stopped(
            lambda stop: _run(example, config, simulation, plant_port, database, listener, stop)
        )
    print("\nStopped.")


def _sensor_of(example: Example, folder: Path, seed: int | None) -> SensorConfig:
    if not example.is_fitted:
        return load_sensor(example.sensor_file)
    from softsense.cli.simulation.fitted_example import fitted_dryer  # slow to import

    return fitted_dryer(folder, seed)


def _sped_up(config: SensorConfig, speed: float) -> SensorConfig:
    """The same discrete model and the same counts of samples, on a faster clock."""
    step = round(config.sample_time / speed)
    if step < _SHORTEST_SAMPLE:
        fastest = config.sample_time // _SHORTEST_SAMPLE
        raise InputError(f"--speed is too high for {config.name}. Give at most {fastest}.")

    def scaled(duration: int) -> int:
        return duration * step // config.sample_time

    def hurried(signal: Signal) -> Signal:
        return replace(
            signal,
            max_hold=scaled(signal.max_hold),
            frozen_after=scaled(signal.frozen_after),
            overdue_after=scaled(signal.overdue_after),
        )

    when = config.run_condition
    return replace(
        config,
        sample_time=step,
        inputs=tuple(map(hurried, config.inputs)),
        measurements=tuple(map(hurried, config.measurements)),
        run_condition=when and replace(when, signal=hurried(when.signal)),
        window=scaled(config.window),
        settle_time=scaled(config.settle_time),
        stale_after=max(scaled(config.stale_after), SECOND),
    )


async def _run(
    example: Example,
    config: SensorConfig,
    simulation: Simulation,
    plant_port: int,
    database: Database,
    listener: socket.socket,
    stop: asyncio.Event,
) -> None:
    url, display = url_of(listener), _Display(example, config)
    truth: Truth = deque(maxlen=_TRUTHS_DRAWN)

    def note_truth(step: Step, at: float) -> None:
        display.note_truth(step, at)
        truth.append((at, step.truth))

    async with simulating(simulation, plant_port, url, on_step=note_truth) as plant:
        assert config.opcua is not None
        config = replace(
            config, opcua=replace(config.opcua, session=SessionConfig(endpoint=plant.endpoint))
        )
        async with Service([config], database) as service, serving(service, listener, truth=truth):
            print(
                f"\nOpen the dashboard at {url}/\n\n"
                f"{textwrap.fill(example.story, 79)}\n\n"
                f"  plant     {plant.endpoint}\n"
                f"  estimate  {url}/v1/sensors/{config.name}/estimate\n"
                f"  API       {url}/docs\n"
                f"  sensor    {config.path}\n\n"
                f"Below is {example.shown}: * is the truth, o the estimate and --- its 95 % band.\n"
                "Ctrl-C stops."
            )
            feed = service.find(config.name).feed
            feed.listeners.append(lambda: display.show(feed.latest) if feed.latest else None)
            await stop.wait()


class _Display:
    """Plain lines, so that it reads the same in any terminal or log."""

    def __init__(self, example: Example, config: SensorConfig) -> None:
        self._example, self._step = example, config.sample_time
        self._column = [signal.name for signal in config.estimated].index(example.shown)
        self._unit = config.estimated[self._column].unit
        self._every = math.ceil(SECOND / _LINES_EACH_SECOND / self._step)
        self._truths: dict[int, float] = {}
        self._lines = 0
        self._said: set[tuple[str, str | None]] = set()

    def note_truth(self, step: Step, at: float) -> None:
        self._truths[round(at * SECOND / self._step)] = step.truth[self._example.shown]
        if len(self._truths) > _TRUTHS_KEPT:
            del self._truths[next(iter(self._truths))]

    def show(self, publication: Publication) -> None:
        estimate, (low, high) = publication.estimate, self._example.chart
        truth = self._truths.get(estimate.time // self._step)
        if publication.cause != "sample" or truth is None or estimate.sample % self._every:
            return
        if self._lines % _HEADING_EVERY == 0:
            scale = f"{low:<6}{self._unit:^{_CHART_WIDTH - 10}}{high:>6}"
            print(f"\ntime       truth    estimate, 95 %   quality   {scale}")
        for reason in publication.reasons if self._example.is_fitted else ():
            if (reason.code, reason.signal) not in self._said:
                print(textwrap.fill(f"{reason.code}: {reason.message}", 79, subsequent_indent="  "))
        self._said = {(reason.code, reason.signal) for reason in publication.reasons}
        self._lines += 1
        value, band = (
            float(estimate.values[self._column]),
            1.96 * float(estimate.stds[self._column]),
        )
        clock = time.strftime("%H:%M:%S", time.localtime(estimate.time / SECOND))
        digits = f".{self._example.digits}f"
        print(
            f"{clock} {truth:7{digits}} {value:7{digits}} +- {band:<7{digits}}  "
            f"{publication.quality.word:9} |{self._chart(truth, value, band)}|"
        )

    def _chart(self, truth: float, value: float, band: float) -> str:
        low, high = self._example.chart

        def cell(number: float) -> int:
            return round(max(0.0, min(1.0, (number - low) / (high - low))) * (_CHART_WIDTH - 1))

        cells = [" "] * _CHART_WIDTH
        for at in range(cell(value - band), cell(value + band) + 1):
            cells[at] = "-"
        cells[cell(value)] = "o"
        cells[cell(truth)] = "*"
        return "".join(cells)
