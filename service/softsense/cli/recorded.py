"""The arguments of the commands that work on recorded data."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from softsense.cli.options import (
    AsJson,
    DateOrder,
    Decimal,
    LabFile,
    Logged,
    Sheet,
    Timezone,
    duration,
    spelling,
    user_faults,
)

_Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The sensor file.")]
_Data = Annotated[Path, typer.Argument(metavar="DATA", help="A historian's export: text or Excel.")]
_Out = Annotated[Path, typer.Option("--out", metavar="CONFIG", help="The sensor file to write.")]
_LabDelay = Annotated[
    int | None,
    typer.Option(
        parser=duration,
        metavar="DURATION",
        help="How late the lab reports, where no reported_at says. Default: 0.",
    ),
]
_Until = Annotated[str | None, typer.Option(metavar="TIME", help="Fit only to the data before.")]


def identify(
    data: _Data,
    out: _Out,
    inputs: Annotated[str, typer.Option(metavar="A,B", help="Columns that drive the plant.")] = "",
    measurements: Annotated[
        str, typer.Option(metavar="Y", help="Columns that are measured at every sample.")
    ] = "",
    lab_measurements: Annotated[
        str, typer.Option(metavar="Q", help="What the lab measures, now and then.")
    ] = "",
    lab: LabFile = None,
    lab_delay: _LabDelay = None,
    sample_time: Annotated[
        int | None, typer.Option(parser=duration, metavar="DURATION", help="Default: the data's.")
    ] = None,
    until: _Until = None,
    structure: Annotated[
        Literal["state_space", "arx", "armax", "box_jenkins"] | None,
        typer.Option(help="Of a model with no lab measurement. Default: state_space."),
    ] = None,
    order: Annotated[
        int | None, typer.Option(min=1, help="Of such a model. Default: chosen.")
    ] = None,
    as_json: AsJson = False,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    timezone: Timezone = None,
    sheet: Sheet = None,
    logged: Logged = None,
) -> None:
    """Make a sensor file from recorded data."""
    from softsense.cli.files import Sources
    from softsense.cli.identify import identify_sensor

    if not (measurements + lab_measurements).strip(', "'):
        raise typer.BadParameter(
            "Name what to estimate, with --lab-measurements or --measurements."
        )
    if lab_measurements and (structure or order):
        raise typer.BadParameter("--structure and --order do not go with --lab-measurements.")
    with user_faults(as_json):
        answers = spelling(date_order, decimal, timezone, sheet, logged)
        sources, columns = (
            Sources(data, lab, lab_delay or 0, answers),
            (inputs, measurements, lab_measurements),
        )
        family = structure or "state_space"
        identify_sensor(sources, columns, sample_time, until, family, order, out, as_json=as_json)


def tune(
    config: _Config,
    data: _Data,
    out: _Out,
    lab: LabFile = None,
    lab_delay: Annotated[
        int | None,
        typer.Option(
            parser=duration, metavar="DURATION", help="As for backtest. It changes no result."
        ),
    ] = None,
    until: _Until = None,
    open_loop: Annotated[
        bool, typer.Option("--open-loop", help="Fit parameters for long runs with no reading.")
    ] = False,
    as_json: AsJson = False,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    timezone: Timezone = None,
    sheet: Sheet = None,
    logged: Logged = None,
) -> None:
    """Fit a sensor's noise, and its parameters with fit: true, to recorded data."""
    from softsense.cli.files import Sources
    from softsense.cli.tune import tune_sensor

    with user_faults(as_json):
        answers = spelling(date_order, decimal, timezone, sheet, logged)
        tune_sensor(
            config,
            Sources(data, lab, lab_delay or 0, answers),
            until,
            out,
            open_loop=open_loop,
            as_json=as_json,
        )


def backtest(
    config: _Config,
    data: _Data,
    lab: LabFile = None,
    lab_delay: _LabDelay = None,
    score_from: Annotated[
        str | None, typer.Option(metavar="TIME", help="Score the results drawn from then on.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write every estimate.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a page with plots and scores.")
    ] = None,
    as_json: AsJson = False,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    timezone: Timezone = None,
    sheet: Sheet = None,
    logged: Logged = None,
) -> None:
    """Show how a sensor would have done on recorded data."""
    from softsense.cli.backtest import backtest_sensor
    from softsense.cli.files import Sources

    with user_faults(as_json):
        answers = spelling(date_order, decimal, timezone, sheet, logged)
        sources = Sources(data, lab, lab_delay or 0, answers)
        backtest_sensor(config, sources, score_from, out, report, as_json=as_json)
