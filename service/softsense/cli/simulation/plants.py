"""The plant for a simulation: an example, a sensor file's own model, or a recording."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from softsense.cli.process import warn
from softsense.cli.simulation.examples import EXAMPLES, find_example
from softsense.common.errors import InputError, counted
from softsense.common.times import SECOND, format_duration
from softsense.config.loader import load_sensor
from softsense.config.schema import SensorConfig, Signal
from softsense.config.tags import Tag
from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.interface import Block
from softsense.estimation.models.regression_terms import Terms
from softsense.estimation.symbolic.dynamics import FaultError, LinearDynamics
from softsense.offline.recording import read_recording
from softsense.sensor.screening import Screen
from softsense.tables.parts import Data
from softsense.tables.spelling import Spelling
from softsense_simulators.dryer import failing, untidy
from softsense_simulators.modelled import Description, Input, ModelledPlant
from softsense_simulators.plant import LabSample, Node, Plant
from softsense_simulators.playback import Playback

_LAB_INTERVAL, _LAB_DELAY = 20, 15  # samples
_MOVE_SHARE = 0.05  # of an input's range, or else of its nominal value


@dataclass(frozen=True)
class Simulation:
    sensor: str  # that the lab reports to
    plant: Plant
    description: str
    pushed: Mapping[str, Node] | None = None  # its readings by name, if the sensor does not poll


@dataclass(frozen=True)
class Options:
    """As given on the command line; None where one was not. Durations are in plant time."""

    speed: float | None = None
    seed: int | None = None
    model_error: float | None = None
    leak: float | None = None
    lab_interval: int | None = None
    lab_delay: int | None = None

    def given(self, takes: set[str], plant: str) -> dict[str, float]:
        """With durations in seconds. One that the plant does not take is refused."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        for name in given.keys() - takes:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {plant}. Leave it out.")
        return {name: v / SECOND if name.startswith("lab") else v for name, v in given.items()}


def simulated(name: str, options: Options, history: int | None = None) -> Simulation:
    """`history` is its length in samples, if the plant is to give one and not to run live."""
    if name not in EXAMPLES and {*name} & {*"./\\"}:
        return from_model(load_sensor(Path(name)), options)
    example = find_example(name)
    given = options.given({*inspect.signature(example.plant).parameters}, name)
    if example.is_fitted:
        plant = example.plant(**given, events=failing() if history is None else untidy(history))
        return Simulation(name, plant, f"{name}, on which an instrument fails now and then")
    return Simulation(name, example.plant(**given), f"{name}, for the sensor {example.sensor_file}")


def sensor_file(name: str) -> Path:
    return EXAMPLES[name].sensor_file if name in EXAMPLES else Path(name)


def from_model(config: SensorConfig, options: Options) -> Simulation:
    """The sensor's own model and noise, from a start that is drawn from its initial belief."""
    options.given({"seed", "model_error", "lab_interval", "lab_delay"}, "a sensor file")
    step, nodes = config.sample_time, nodes_of(config)
    dynamics = config.dynamics or LinearDynamics(config.model)
    read = _or_nan(dynamics.read, len(config.estimated) - len(config.states))
    matrices = vars(config.model) | {"x0": config.initial.x, "P0": config.initial.P}
    if config.terms:
        read = _with_terms(read, config.terms)
    elif config.fitted:  # the plant is the fit itself, so its bias starts near 0 and stays there
        read, matrices = (
            _as_fitted(config),
            matrices | {"P0": config.model.Q, "Q": 0 * config.model.Q},
        )
    description = Description(
        step=_with_calculated(_or_nan(dynamics.step, len(config.states)), config),
        read=_with_calculated(read, config),
        matrices=matrices,
        bounds=np.array([signal.bounds for signal in config.states]).T,
        inputs=[
            Input(
                node=nodes[s.name],
                nominal=s.nominal,
                moves=_moves(s, config),
                acted_before=s.hold == "previous",
            )
            for s in config.read_inputs
        ],
        measurements=[s.name if s.lab else nodes[s.name] for s in config.measurements],
        names=[signal.name for signal in config.estimated],
        constants=_running(config, nodes),
        sway=_sway(config),
        shown=config.shown,
    )
    plant = ModelledPlant(
        description,
        step / SECOND,
        _written(config),
        seed=options.seed,
        model_error=options.model_error or 0.0,
        lab_steps=max(round((options.lab_interval or _LAB_INTERVAL * step) / step), 1),
        lab_delay=(_LAB_DELAY * step if options.lab_delay is None else options.lab_delay) / SECOND,
    )
    return Simulation(
        config.name, plant, f"the model of {config.path}", None if config.is_polled else nodes
    )


def recorded(
    name: str, path: Path, lab: Data | None, options: Options, spelling: Spelling
) -> Simulation:
    """Rows that are further apart than the sample time are played faster: one for each sample."""
    options.given({"lab_delay"}, "a recording")
    config = load_sensor(sensor_file(name))
    recording = read_recording(
        config, path, lab, options.lab_delay or 0, spelling, at_own_pace=True
    )
    nodes, step = nodes_of(config), recording.grid.step
    warn(recording.notes)

    period, drawn = config.sample_time / SECOND, defaultdict(list)
    for report in recording.reports:
        result = report.result
        delay = (report.reported_at - result.sampled_at) / step * period
        sample = LabSample(result.measurement, result.value, delay)
        drawn[recording.grid.nearest(result.sampled_at)].append(sample)
    columns = {node: column for column, node in enumerate(nodes.values())}
    rows = recording.readings[:, list(columns.values())]
    steps = ((row.tolist(), drawn.get(at, ())) for at, row in enumerate(rows))
    pace = f", {step / config.sample_time:,.6g} times as fast" if step != config.sample_time else ""
    description = (
        f"{counted(len(rows), 'row')} of {path}, one every {format_duration(config.sample_time)}"
        f"{pace}{', from the first time that they are read' if config.is_polled else ''}"
    )
    plant = Playback(period, list(columns), _written(config), steps)
    return Simulation(config.name, plant, description, None if config.is_polled else nodes)


def _or_nan(
    function: Callable[[Matrix, Vector], Matrix], width: int
) -> Callable[[Vector, Vector], Vector]:
    def guarded(x: Vector, u: Vector) -> Vector:
        try:
            return function(x[None], u).ravel()
        except FaultError:
            return np.full(width, np.nan)

    return guarded


def _with_terms(
    read: Callable[[Vector, Vector], Vector], terms: Terms
) -> Callable[[Vector, Vector], Vector]:
    """A regression's readings. They are asked for once a sample, which moves the terms on."""
    memory: dict[str, Matrix] = {}

    def whole(x: Vector, u: Vector) -> Vector:
        memory.update(terms.run(memory, u[None], ahead=False)[2])
        values = read(x, u)
        np.add.at(values, terms.rows, memory["terms"] * x[: len(terms.rows)])
        return values

    return whole


def _as_fitted(config: SensorConfig) -> Callable[[Vector, Vector], Vector]:
    """Likewise, for a fitted sensor that gets no result."""
    checkpoint, p = config.estimator.start(), len(config.measurements)

    def read(x: Vector, u: Vector) -> Vector:
        nonlocal checkpoint
        block = Block(u[None], np.full((1, p), np.nan))
        run = config.estimator.advance(checkpoint, block, report_all=False)
        checkpoint = run.checkpoint
        return np.asarray(run.values[0, p:] + x)

    return read


def _with_calculated(
    function: Callable[[Vector, Vector], Vector], config: SensorConfig
) -> Callable[[Vector, Vector], Vector]:
    """For a plant, which is given only the inputs that are read, and once for each sample."""
    screen, others = Screen(config), np.zeros(len(config.sampled) - len(config.read_inputs))
    queued = np.zeros(0)

    def whole(x: Vector, u: Vector) -> Vector:
        nonlocal queued
        table, queued = screen.acting(np.append(u, others)[None], queued)
        inputs = table[0, : len(config.inputs)]
        return function(x, np.where(np.isnan(inputs), [s.nominal for s in config.inputs], inputs))

    return whole if config.formulas or config.dead_samples else function


def _running(config: SensorConfig, nodes: Mapping[str, Node]) -> dict[Node, float]:
    """A value at which a run condition's own tag says that the unit runs."""
    if (when := config.run_condition) is None or when.signal.role != "condition":
        return {}
    inside = (when.above + when.below) / 2, when.above + 1, when.below - 1
    return {nodes[when.signal.name]: next(value for value in inside if np.isfinite(value))}


def _sway(config: SensorConfig) -> tuple[Vector, Matrix] | None:
    """A fitted sensor's tags must agree with each other, or its check would speak."""
    if config.fitted is None:
        return None
    inputs, read = config.fitted.model.inputs, [s.formula is None for s in config.inputs]
    columns, tags = inputs.tags.columns, inputs.tags
    mean, covariance = inputs.rules.nominal.copy(), np.zeros((len(read), len(read)))
    scales = inputs.scales[columns]
    mean[columns] = inputs.centres[columns] + scales * tags.mean
    covariance[np.ix_(columns, columns)] = tags.check.covariance * np.outer(scales, scales) / 3
    return mean[read], covariance[np.ix_(read, read)]


def _moves(signal: Signal, config: SensorConfig) -> tuple[float, float]:
    if config.fitted:  # they move together, by `_sway`
        return signal.nominal, signal.nominal
    low, high = signal.range
    size = _MOVE_SHARE * (high - low if np.isfinite(high - low) else abs(signal.nominal) or 20)
    centre = min(max(signal.nominal, low), high)
    return max(centre - size, low), min(centre + size, high)


def nodes_of(config: SensorConfig) -> dict[str, Node]:
    """Where each input and online measurement is served: on its tag, or else under its name."""
    return {s.name: _node(config, s.tag) if s.tag else Node(s.name) for s in config.sampled}


def _written(config: SensorConfig) -> dict[Node, str]:
    kinds = {tag: "Double" for s in config.estimated for tag in (s.write, s.write_std)}
    kinds |= zip(config.status_tags, ("Int16", "UInt16"), strict=True)
    return {
        _node(config, tag): kind
        for tag, kind in kinds.items()
        if tag and tag in config.written_tags
    }


def _node(config: SensorConfig, tag: Tag) -> Node:
    if tag.namespace == 0:
        raise InputError(f"{config.path}: {tag} is in the server's own namespace. Add ns= or nsu=.")
    return Node(tag.identifier, tag.namespace)
