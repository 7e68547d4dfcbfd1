"""One file of a lab's information system, as results with ids that its corrections will share."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from softsense.config.errors import InputError
from softsense.config.schema import SensorConfig, digest
from softsense.offline.recording import headers_of, result_at
from softsense.sensor.lab import LabResult, is_fit_id
from softsense.tables.export import read_export
from softsense.tables.spelling import Spelling

_LIMIT_RESULTS = 20_000
_ROW_NUMBERS_UP_TO = 3  # digits


@dataclass(frozen=True, slots=True)
class Filed:
    result: LabResult
    line: int
    is_void: bool  # the lab has rejected or cancelled it


def read_lab_file(config: SensorConfig, path: Path, spelling: Spelling) -> list[Filed]:
    """In the order of their drawing. Of rows with one id, the last stands.

    A row with no id goes by its measurement and its sampling time. Other values for the same
    time in the same file are duplicate analyses.
    """
    labs = {name: config.measurements[at] for name, at in config.labs.items()}
    wanted = {name: headers_of(signal) for name, signal in labs.items()}
    export = read_export(path, wanted, (), spelling, is_lab=True)
    if not (export.has_clock or export.in_seconds):
        raise InputError(f"{path}: its dates have no time of day. Add when each sample was drawn.")
    if (count := sum(len(series.times) for series in export.series.values())) > _LIMIT_RESULTS:
        raise InputError(
            f"{path}: has {count:,} results; the limit is {_LIMIT_RESULTS:,}. Split it."
        )
    found: dict[str, Filed] = {}
    for name, series in export.series.items():
        variance = config.model.R[config.labs[name], config.labs[name]]
        values: dict[int, dict[float, int]] = defaultdict(dict)  # by time: each one's number
        ages = series.lines if series.reported is None else series.reported
        for row in np.lexsort((series.lines, ages)).tolist():
            line, time = int(series.lines[row]), int(series.times[row])
            value = export.voided.get((name, line), float(series.values[row]))
            if np.isnan(value):
                continue
            id = export.ids.get(line, "")
            if not id or (id.isdigit() and len(id) <= _ROW_NUMBERS_UP_TO):
                id = f"file-{digest(name, time, values[time].setdefault(value, len(values[time])))}"
            else:
                id = f"{id}:{name}" if is_fit_id(f"{id}:{name}") else f"file-{digest(id, name)}"
            result = result_at(id, name, value, time, variance, is_limit=bool(series.below[row]))
            found[id] = Filed(result, line, (name, line) in export.voided)
    return sorted(found.values(), key=lambda filed: (filed.result.sampled_at, filed.line))
