"""`identify`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import Any, Literal, get_args

from softsense.common.errors import UsageError
from softsense.common.files import guard, guard_table, writing
from softsense.common.times import format_duration
from softsense.config.fit_choices import FitChoices
from softsense.estimation.sysid.structures import Family
from softsense.library import arguments as a
from softsense.library.sensor import Sensor
from softsense.offline.effects import input_effects
from softsense.offline.identification.request import Fit, Request, find_sensor, loaded
from softsense.offline.report import render_fit_report
from softsense.offline.report_parts import bullets
from softsense.tables.spelling import DateOrder, Decimal, Logged

_TRANSFORMS = "auto", "none", "log", "logit"
_Period = str | tuple[a.Time | None, a.Time | None]


@dataclass(frozen=True)
class Gain:
    """Of one input on a measurement, at the nominal point and with the others held.

    For a regular measurement, `delay` is the time until the input first shows, and `share` is NaN.
    """

    gain: float
    std: float
    delay: float  # seconds of dead time and lag
    share: float  # of the estimate's movement over the history


class IdentifiedSensor(Sensor):
    """A sensor, with what `identify` found. Printed, it says what the command does."""

    def __init__(self, fit: Fit, path: Path) -> None:
        found = fit.found
        super().__init__(loaded(found.text, path, found.beside), found.text, found.beside)
        self._fit = fit

    @property
    def gains(self) -> dict[str, dict[str, Gain]]:
        """By measurement, and by each input that it uses."""
        if self._config.fitted is None:
            summary = self._fit.found.summary
            return {
                name: {
                    source: Gain(
                        each["gain"],
                        math.inf if each["std"] is None else each["std"],
                        summary["delays"][source],
                        math.nan,
                    )
                    for source, each in own.items()
                }
                for name, own in summary.get("gains", {}).items()
            }
        effects = input_effects(self._config)
        return {
            lab: {
                e.name: Gain(e.gain, e.gain_std, e.delay * self.sample_time, e.share) for e in own
            }
            for lab, own in effects.items()
        }

    @property
    def warnings(self) -> list[str]:
        """What the data cannot settle."""
        return self._fit.found.warnings

    @property
    def notes(self) -> list[str]:
        """What was read, dropped and assumed."""
        return self._fit.notes

    def __str__(self) -> str:
        warnings = (f"warning: {warning}" for warning in self.warnings)
        return "\n".join([self._fit.origin, *self._fit.found.account, *warnings])

    def _summary(self) -> dict[str, Any]:
        found = self._fit.found
        summary = {
            "sensor": self.name,
            "samples": self._fit.samples,
            "sample_time": self.sample_time,
        }
        words = {"findings": found.account, "warnings": self.warnings, "notes": self.notes}
        return summary | found.summary | words

    def _findings(self) -> list[str]:
        """But for those that a fitted sensor's tables repeat."""
        repeated = ("  ", "Left out") if self._config.fitted else ()
        return [
            self._fit.origin,
            *(x for x in self._fit.found.account if not x.startswith(repeated)),
        ]

    def _html(self) -> list[str]:
        findings = [f"<p>{escape(line)}</p>" for line in self._findings()]
        return [*findings, bullets(self.warnings), *super()._html()[bool(self._config.fitted) :]]


def identify(
    data: a.Table,
    *,
    inputs: a.Names = (),
    measurements: a.Names = (),
    lab_measurements: a.Names = (),
    lab: a.Table | None = None,
    lab_delay: a.Duration | None = None,
    sample_time: a.Duration | None = None,
    from_: a.Time | None = None,
    until: a.Time | None = None,
    calculate: a.Names | Mapping[str, str] | None = None,
    keep: a.Names | None = None,
    sign: a.Names | Mapping[str, str] | None = None,
    exclude: _Period | Sequence[_Period] | None = None,
    include: _Period | Sequence[_Period] | None = None,
    running: str | None = None,
    grade: str | None = None,
    transform: Literal["auto", "none", "log", "logit"] | None = None,
    averaged_over: a.Duration | None = None,
    time_std: a.Duration | None = None,
    structure: Family | None = None,
    order: int | None = None,
    out: a.Where | None = None,
    report: a.Where | None = None,
    date_order: DateOrder | None = None,
    decimal: Decimal | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    logged: Logged | None = None,
    good: a.Names | None = None,
    sample_point: a.Names | None = None,
) -> IdentifiedSensor:
    """Fit a sensor to recorded data. It writes no file, unless given `out` or `report`.

    `data` and `lab` are each a path, a pandas or polars frame, or a list of those. The keywords
    are the options of `softsense identify`.

    Raises
    ------
    InputError
        It names the place and the fix.
    """
    labs, online = a.names_of(lab_measurements), a.names_of(measurements)
    if not (labs or online):
        raise UsageError("Name what to estimate, with --lab-measurements or --measurements.")
    if labs and (structure or order):
        raise UsageError("--structure and --order do not go with --lab-measurements.")
    if order is not None and order < 1:
        raise UsageError("--order must be at least 1.")
    a.check_choice("transform", transform, _TRANSFORMS)
    a.check_choice("structure", structure, get_args(Family))
    span, off = a.duration_of("averaged_over", averaged_over), a.duration_of("time_std", time_std)
    steered = FitChoices(
        calculate=a.texts_of(calculate, " = "),
        keep=a.names_of(keep),
        sign=a.texts_of(sign, "="),
        exclude=a.periods_of(exclude),
        include=a.periods_of(include),
        running=running,
        grade=grade,
        transform=None if transform == "auto" else transform,
        averaged_over=format_duration(span) if span else None,
        time_std=None if off is None else format_duration(off),
    )
    if not labs and (given := list(steered.given())):
        raise UsageError(f"--{given[0].replace('_', '-')} goes with --lab-measurements.")
    answers = date_order, decimal, timezone, sheet, logged, good, sample_point
    sources = a.sources_of(data, lab, lab_delay, *answers)
    choices = replace(
        steered,
        inputs=a.names_of(inputs),
        measurements=online,
        lab_measurements=labs,
        from_=a.time_of(from_),
        until=a.time_of(until),
        lab_delay=format_duration(sources.lab_delay) if sources.lab_delay else None,
    )
    guard("--out", path := a.path_of(out), sources.files)
    guard_table("--report", page := a.path_of(report), [*sources.files, path])
    step, place = a.duration_of("sample_time", sample_time), path or Path("sensor.yaml")
    fit = find_sensor(Request(sources, choices, step, structure or "state_space", order, place))
    sensor = IdentifiedSensor(fit, place)
    a.warn_of(fit.doubts)
    if path is not None:
        sensor.save(path)
    if page is not None:
        with writing(page) as file:
            file.write(
                render_fit_report(sensor._config, sensor._findings(), sensor.warnings, fit.notes)
            )
    return sensor
