"""The `softsense` command. Each command imports its work late, so that the others start fast."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from softsense import __version__
from softsense.config.errors import InputError
from softsense.config.times import parse_duration

_PLANTS = (
    "reactor, tank, four_tanks, building, reactor_nonlinear, building_thermistor, heater_mixer "
    "or fixed_bed"
)

app = typer.Typer(
    help="Soft sensors for process plants: OPC UA in, late lab results replayed, estimates out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _duration(text: str) -> int:
    try:
        return parse_duration(str(text))
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def _between(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not low <= float(text) <= high:  # which also refuses NaN
            raise typer.BadParameter(f"must be from {low:g} to {high:g}.")
        return float(text)

    return parse


Configs = Annotated[
    list[Path], typer.Argument(metavar="CONFIG...", help="Sensor files, or folders of them.")
]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 is any free one.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Speed = Annotated[
    float | None,
    typer.Option(
        parser=_between(0.01, 10_000), metavar="FACTOR", help="Plant seconds in a real second."
    ),
]
ModelError = Annotated[
    float | None,
    typer.Option(
        parser=_between(-0.9, 0.9), metavar="SHARE", help="Make the plant differ: 0.2 is 20 %."
    ),
]
Leak = Annotated[
    float | None,
    typer.Option(
        parser=_between(0, 100), metavar="CM3/S", help="A leak in four_tanks' first tank."
    ),
]
Seed = Annotated[int | None, typer.Option(help="Makes the plant's noise repeatable.")]
LabFile = Annotated[
    Path | None,
    typer.Option(
        "--lab", metavar="FILE", help="Lab results: sampled_at, measurement, value, reported_at."
    ),
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="Settles dates such as 01/02/2026.")
]
Decimal = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="Settles numbers such as 1,234.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"softsense {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    plant: Annotated[str, typer.Argument(metavar="[PLANT]", help=_PLANTS)] = "reactor",
    port: Port = 8000,
    plant_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The plant's OPC UA port; 0 is any free one.")
    ] = 0,
    speed: Speed = None,
    seed: Seed = None,
    model_error: ModelError = None,
    leak: Leak = None,
) -> None:
    """Run a simulated plant, its lab and the service, and show the truth beside the estimate."""
    from softsense.cli.demo import run_demo
    from softsense.cli.simulations import Options

    with _user_faults():
        run_demo(plant, port, plant_port, Options(speed, seed, model_error, leak))


@app.command()
def run(
    configs: Configs,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Port = 8000,
    store: Annotated[
        str, typer.Option(metavar="FILE_OR_URL", help="The journal.")
    ] = "softsense.db",
    no_auth: Annotated[
        bool, typer.Option("--no-auth", help="Listen beyond loopback, open to all.")
    ] = False,
) -> None:
    """Run sensors as a service, until Ctrl-C."""
    from softsense.cli.run import run_service

    with _user_faults():
        run_service(configs, host, port, store, no_auth=no_auth)


@app.command()
def simulate(
    plant: Annotated[
        str,
        typer.Argument(metavar="PLANT_OR_CONFIG", help=f"{_PLANTS}; or a sensor file."),
    ],
    port: Port = 4840,
    recording: Annotated[
        Path | None, typer.Option(metavar="DATA", help="Serve this file on the sensor's tags.")
    ] = None,
    service: Annotated[
        str, typer.Option(metavar="URL", help="Where lab results and pushed samples go.")
    ] = "http://127.0.0.1:8000",
    no_lab: Annotated[bool, typer.Option("--no-lab", help="Post no lab results.")] = False,
    lab: LabFile = None,
    lab_delay: Annotated[
        int | None,
        typer.Option(
            parser=_duration,
            metavar="DURATION",
            help="How late the lab is, in plant time. Default: 15 samples; 0 for a recording.",
        ),
    ] = None,
    lab_interval: Annotated[
        int | None,
        typer.Option(
            parser=_duration, metavar="DURATION", help="Between lab samples. Default: 20 samples."
        ),
    ] = None,
    speed: Speed = None,
    seed: Seed = None,
    model_error: ModelError = None,
    leak: Leak = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
) -> None:
    """Serve a simulated plant or a recording over OPC UA on loopback, until Ctrl-C."""
    from softsense.cli.simulate import run_simulation
    from softsense.cli.simulations import Options, recorded, simulated
    from softsense.tables.files import Spelling

    if recording is None and (lab or date_order or decimal):
        raise typer.BadParameter("--lab, --date-order and --decimal go with --recording.")
    options = Options(speed, seed, model_error, leak, lab_interval, lab_delay)
    with _user_faults():
        if recording is None:
            simulation = simulated(plant, options)
        else:
            simulation = recorded(plant, recording, lab, options, Spelling(date_order, decimal))
        run_simulation(simulation, port, service, has_lab=not no_lab)


@app.command()
def check(
    configs: Configs,
    as_json: AsJson = False,
    controlled: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The measurements that a controller is to hold."),
    ] = None,
) -> None:
    """Check sensor files, and analyse their models. Fails if one is not detectable."""
    from softsense.cli.check import check_sensors

    with _user_faults(as_json):
        is_detectable = check_sensors(configs, controlled, as_json=as_json)
    if not is_detectable:
        raise typer.Exit(1)


@app.command()
def backtest(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The sensor file.")],
    data: Annotated[Path, typer.Argument(metavar="DATA", help="CSV, a column for each signal.")],
    lab: LabFile = None,
    lab_delay: Annotated[
        int | None,
        typer.Option(
            parser=_duration,
            metavar="DURATION",
            help="How late the lab reports, where no reported_at says. Default: 0.",
        ),
    ] = None,
    score_from: Annotated[
        str | None, typer.Option(metavar="TIME", help="Score the results drawn from then on.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write every estimate.")] = None,
    as_json: AsJson = False,
    date_order: DateOrder = None,
    decimal: Decimal = None,
) -> None:
    """Show how a sensor would have done on recorded data."""
    from softsense.cli.backtest import backtest_sensor
    from softsense.tables.files import Spelling

    with _user_faults(as_json):
        spelling = Spelling(date_order, decimal)
        backtest_sensor(
            config, data, lab, lab_delay or 0, spelling, score_from, out, as_json=as_json
        )


@contextmanager
def _user_faults(as_json: bool = False) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        print(error, file=sys.stderr)
        if as_json:
            print(json.dumps({"error": str(error)}))
        raise typer.Exit(1) from None


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a console that lacks a unit's letters must not fail
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        app(prog_name="softsense")
    except KeyboardInterrupt:
        sys.exit(130)
