"""Data files and lab files, read for one sensor."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from softsense.config.errors import InputError, counted, listed, quoted
from softsense.config.schema import SensorConfig, Signal
from softsense.config.times import DAY, SECOND, format_duration
from softsense.estimation.arrays import Integers, Matrix
from softsense.tables.dates import DateOrder, is_date, is_in_seconds, read_dates, read_seconds
from softsense.tables.numbers import Decimal, find_decimal, read_numbers
from softsense.tables.sheet import Sheet, plain, read_sheet

_TIME_HEADER = re.compile(
    r"(seconds?|(date_?)?time(_?stamp)?|date|t(?=_?[(\[]))(_?[(\[]?(s|sec|utc)[)\]]?)?"
)
_OTHER_UNIT = re.compile(r"[(\[]?(ms|min(ute)?s?|h(ou)?r?s?|d(ays?)?)[)\]]?")
_LOOKS_LIKE_TIME = re.compile(r"(.*_)?(time|date|minutes?|hours?)(_?[(\[].*|_min|_h|_ms)?")
_CLOCK = re.compile(r"\d\d?:\d\d")
_LAB_COLUMNS = ("sampled_at", "measurement", "value", "reported_at")
_NOT_GIVEN = -(2**62)


@dataclass(frozen=True)
class Spelling:
    """The user's answers to what a file leaves open."""

    date_order: DateOrder | None = None
    decimal: Decimal | None = None


@dataclass(frozen=True, slots=True)
class LabRow:
    measurement: str
    value: float
    sampled_at: int
    reported_at: int | None


@dataclass(frozen=True)
class Data:
    """A data file, oldest row first."""

    path: Path
    lines: Integers
    times: Integers
    in_seconds: bool  # the file has no dates, so its times count from an arbitrary zero
    readings: Matrix  # in the order of `SensorConfig.sampled`
    lab: list[LabRow]
    notes: list[str]


def read_data(path: Path, config: SensorConfig, spelling: Spelling) -> Data:
    """One column for each input and online measurement; a lab measurement may have one."""
    aliases = {s.name: _headers_of(s) for s in config.inputs + config.measurements}
    sheet = read_sheet(path, [*(header for names in aliases.values() for header in names), "time"])
    found = sheet.find(aliases)
    for signal in config.sampled:
        if signal.name not in found:
            sheet.refuse_missing(signal.name, "Rename one, or set column on that signal.")
    time = _find_time(sheet, set(found.values()))
    in_seconds = not time or is_in_seconds(sheet, time[0])
    decimal = spelling.decimal or find_decimal(sheet, [*found.values(), *time[:in_seconds]])
    if not time:
        if sheet.hollow_lines:
            raise InputError(
                f"{path}:{sheet.hollow_lines[0]}: is an empty row, and with no time column it may "
                "or may not be a sample. Remove it, or write NaN in it if it is one."
            )
        times = np.arange(len(sheet.lines)) * config.sample_time
        sheet.note(f"has no time column; rows are {format_duration(config.sample_time)} apart.")
    elif in_seconds:
        times = read_seconds(sheet, time[0], decimal)
        _refuse_spreadsheet_days(sheet, time[0], times, config)
    else:
        cells = [" ".join(parts) for parts in zip(*(sheet.columns[at] for at in time), strict=True)]
        times = read_dates(sheet, time[0], cells, config.timezone, spelling.date_order)

    order = np.argsort(times, kind="stable")
    times = times[order]
    numbers = {name: read_numbers(sheet, at, decimal)[order] for name, at in found.items()}
    readings = np.array([numbers[s.name] for s in config.sampled]).reshape(-1, len(times)).T
    lab = [
        LabRow(name, float(numbers[name][row]), int(times[row]), None)
        for name in config.labs
        for row in (np.flatnonzero(~np.isnan(numbers[name])) if name in found else ())
    ]
    return Data(path, np.array(sheet.lines)[order], times, in_seconds, readings, lab, sheet.notes)


def read_lab(
    path: Path, config: SensorConfig, spelling: Spelling
) -> tuple[list[LabRow], list[str]]:
    """The sensor's results, and notes. Rows for other measurements are passed over."""
    sheet = read_sheet(path, _LAB_COLUMNS)
    found = sheet.find({name: [name] for name in _LAB_COLUMNS})
    for name in _LAB_COLUMNS[:3]:
        if name not in found:
            sheet.refuse_missing(name, "A lab file needs sampled_at, measurement and value.")
    times = [found[name] for name in ("sampled_at", "reported_at") if name in found]
    numeric = [found["value"], *(at for at in times if is_in_seconds(sheet, at))]
    decimal = spelling.decimal or find_decimal(sheet, numeric)

    def times_of(at: int, blank: int | None) -> Integers:
        if at in numeric:
            return read_seconds(sheet, at, decimal, blank)
        cells = sheet.columns[at]
        return read_dates(sheet, at, cells, config.timezone, spelling.date_order, blank)

    sampled = times_of(times[0], None).tolist()
    reported = times_of(times[1], _NOT_GIVEN).tolist() if times[1:] else [_NOT_GIVEN] * len(sampled)
    values = read_numbers(sheet, found["value"], decimal).tolist()
    names = {
        spell(header): name
        for spell in (plain, str)
        for name, at in config.labs.items()
        for header in _headers_of(config.measurements[at])
    }
    rows, others = [], []
    for row, cell in enumerate(sheet.columns[found["measurement"]]):
        measurement = names.get(cell) or names.get(plain(cell))
        reported_at = None if reported[row] == _NOT_GIVEN else reported[row]
        if measurement is None:
            others.append(cell)
        elif reported_at is not None and reported_at < sampled[row]:
            sheet.fail(row, times[1], "is before sampled_at. Correct one of them.")
        elif not np.isnan(values[row]):
            rows.append(LabRow(measurement, values[row], sampled[row], reported_at))
    if blank := len(values) - len(rows) - len(others):
        sheet.note(f"{counted(blank, 'row')} with no value left out.")
    if others:
        unknown = listed(map(quoted, dict.fromkeys(others)), most=5)
        if len(others) == len(values):
            raise InputError(
                f"{path}:{sheet.lines[0]}: has results for {unknown}, but the lab measurements of "
                f"{config.name} are: {listed(config.labs) or 'none'}. Use those names."
            )
        sheet.note(f"{counted(len(others), 'row')} for other measurements left out ({unknown}).")
    return rows, sheet.notes


def _headers_of(signal: Signal) -> list[str]:
    tag = signal.tag
    identifier = tag.identifier if tag and isinstance(tag.identifier, str) else None
    return [text for text in (signal.column, signal.name, tag and tag.text, identifier) if text]


def _find_time(sheet: Sheet, taken: set[int]) -> list[int]:
    """The time column; or a date's and a time of day's; or none."""
    first = {
        at: next(filter(None, cells), "")
        for at, cells in enumerate(sheet.columns)
        if at not in taken
    }
    named = [at for at in first if _TIME_HEADER.fullmatch(plain(sheet.headers[at]))]
    # T is as often a temperature, so it is the time only if it rises at every row.
    named += [at for at in first if plain(sheet.headers[at]) == "t" and _rises(sheet.columns[at])]
    dates = [at for at in (*named, *first) if is_date(first[at])]
    clocks = [at for at in first if _CLOCK.match(first[at])]
    if dates:
        return [dates[0], clocks[0]] if clocks and ":" not in first[dates[0]] else dates[:1]
    for at in () if named else first:
        if at in clocks or _LOOKS_LIKE_TIME.fullmatch(plain(sheet.headers[at])):
            sheet.fail(0, at, "holds neither dates nor plain seconds. Give those, headed time.")
    if named and _OTHER_UNIT.fullmatch(plain("".join(sheet.units[named[0] : named[0] + 1]))):
        sheet.fail(
            0, named[0], f"is in {sheet.units[named[0]]}. Give times as dates or as seconds."
        )
    return named[:1]


def _rises(cells: Sequence[str]) -> bool:
    try:
        return bool((np.diff([float(cell.replace(",", ".")) for cell in cells]) > 0).all())
    except ValueError:
        return False


def _refuse_spreadsheet_days(sheet: Sheet, at: int, times: Integers, config: SensorConfig) -> None:
    spacing = np.median(np.abs(np.diff(times))) if len(times) > 1 else np.inf
    is_recent_day = 30_000 * SECOND < times[0] < 70_000 * SECOND  # 1982 to 2091, as day numbers
    if is_recent_day and spacing * (DAY / SECOND) < 100 * config.sample_time:
        sheet.fail(
            0, at, "looks like a spreadsheet's day numbers, not seconds. Format it as dates."
        )
