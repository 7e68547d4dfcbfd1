"""One file of a lab's information system, as results with ids that its corrections will share."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path

import numpy as np

from softsense.common.errors import InputError, quoted
from softsense.common.times import SECOND
from softsense.config.ids import digest
from softsense.config.schema import SensorConfig
from softsense.offline.recording import read_results, result_at, with_particulars
from softsense.sensor.lab import LabResult, is_fit_id
from softsense.tables.spelling import Spelling

_LIMIT_RESULTS = 20_000
_ROW_NUMBERS_UP_TO = 3  # digits
_MOST_TIMES = 2  # of one id in a file: a sampling time, and its correction
_EARLIEST = 10**9 * SECOND  # a smaller number is no count of seconds since 1970


@dataclass(frozen=True, slots=True)
class Filed:
    result: LabResult
    line: int
    is_void: bool  # the lab has rejected or cancelled it


@dataclass(frozen=True)
class LabFile:
    rows: Sequence[Filed] = ()
    notes: Sequence[str] = ()  # on what was passed over
    doubts: Sequence[str] = ()  # those that the user should act on


def read_lab_file(
    config: SensorConfig, path: Path, spelling: Spelling, *, use_ids: bool = True
) -> LabFile:
    """In the order of their drawing. Of rows with one id, the last stands.

    A row with no id has an empty one. Other values for its sampling time are duplicate analyses.
    """
    export = read_results([config.measurements[at] for at in config.labs.values()], path, spelling)
    if not (export.has_clock or export.in_seconds):
        raise InputError(f"{path}: its dates have no time of day. Add when each sample was drawn.")
    if export.in_seconds and export.row_times[0] < _EARLIEST:
        raise InputError(f"{path}: its times are plain numbers. Write them as dates with a time.")
    if (total := sum(len(series.times) for series in export.series.values())) > _LIMIT_RESULTS:
        raise InputError(
            f"{path}: has {total:,} results; the limit is {_LIMIT_RESULTS:,}. Split it."
        )
    found: dict[object, Filed] = {}
    for name, series in export.series.items():
        variance = config.model.R[config.labs[name], config.labs[name]]
        times: dict[str, set[int]] = defaultdict(set)  # by id
        ages = series.lines if series.reported is None else series.reported
        for row in np.lexsort((series.lines, ages)).tolist():
            line, time = int(series.lines[row]), int(series.times[row])
            is_void = (name, line) in export.voided
            value = export.voided[name, line] if is_void else float(series.values[row])
            if np.isnan(value) and not is_void:
                if cell := export.worded.get(line):
                    raise InputError(f"{path}:{line}: {quoted(cell)} is not a number. Correct it.")
                continue
            if id := _id_of(export.ids.get(line, "") if use_ids else "", name):
                times[id].add(time)
                if len(times[id]) > _MOST_TIMES:
                    raise InputError(
                        f"{path}:{line}: the id {quoted(export.ids[line])} has several sampling "
                        "times. If it names a sample point, set lab_folder.use_ids: false."
                    )
            result = result_at(id, name, value, time, variance, is_limit=bool(series.below[row]))
            if own := export.particulars.get(line):
                result = with_particulars(result, own)
            found[id or (name, time, repr(value))] = Filed(result, line, is_void)
    rows = sorted(found.values(), key=lambda filed: (filed.result.sampled_at, filed.line))
    return LabFile(rows, export.notes[1:], export.doubts)


def _id_of(cell: str, name: str) -> str:
    if cell.removesuffix(".0").isdigit():  # as a spreadsheet may save it
        cell = cell.removesuffix(".0")
    if not cell or (cell.isdigit() and len(cell) <= _ROW_NUMBERS_UP_TO):
        return ""
    return f"{cell}:{name}" if is_fit_id(f"{cell}:{name}") else f"file-{digest(cell, name)}"


def with_ids(
    rows: Sequence[Filed], known: Callable[[str], tuple[float, bool] | None]
) -> list[Filed]:
    """Ids for a file's rows that have none, and are of one measurement and sampling time.

    `known` gives what earlier files said under an id: its value, and whether it is void.
    A row is the earlier one with its value; or else it corrects one that this file leaves out.
    """
    first = rows[0].result
    ids = (f"file-{digest(first.measurement, first.sampled_at, number)}" for number in count())
    earlier: dict[str, tuple[float, bool]] = {}
    while (said := known(free := next(ids))) is not None:
        earlier[free] = said
    by_value = {value: id for id, (value, _) in earlier.items()}
    values = {row.result.value for row in rows}
    spare = [id for id, (value, is_void) in earlier.items() if not (is_void or value in values)]
    unused, named = chain([free], ids), list[Filed]()
    for row in sorted(rows, key=lambda row: row.is_void):
        if row.result.value in by_value:
            own = [by_value[row.result.value]]
        elif row.is_void:
            own = spare if np.isnan(row.result.value) else []
        else:
            own = [spare.pop(0) if spare else next(unused)]
        named += [replace(row, result=replace(row.result, id=id)) for id in own]
    return named
