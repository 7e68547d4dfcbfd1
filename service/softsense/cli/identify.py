"""`softsense identify`."""

import csv
import json
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from threadpoolctl import threadpool_limits

from softsense.cli.files import Sources, cut_off, format_data_time, writing
from softsense.cli.process import warn
from softsense.cli.progress import progress_bar
from softsense.common.errors import InputError, counted
from softsense.common.times import SECOND, format_duration
from softsense.config.document import parse_document
from softsense.config.loader import sensor_from
from softsense.estimation.sysid.structures import Family
from softsense.offline.gridding import natural_step
from softsense.offline.identification.sensor_text import Heading
from softsense.offline.identification.sensors import (
    identify_dynamics,
    identify_regression,
    signals_for,
)
from softsense.offline.recording import Exports, place, read_exports


def identify_sensor(
    sources: Sources,
    columns: tuple[str, str, str],
    sample_time: int | None,
    until: str | None,
    family: Family,
    order: int | None,
    out: Path,
    *,
    as_json: bool,
) -> None:
    """`columns` are the inputs, the measurements and the lab measurements, with commas between."""
    sources.guard("--out", out)
    if sample_time is not None and sample_time < 1000:
        raise InputError("--sample-time is too short. Give at least 1ms.")
    sampled, labs = signals_for(*map(_names, columns))
    given = sources.spelling.zone
    spelling = replace(sources.spelling, zone=given or ZoneInfo("UTC"))
    # The matrices are small, and on those a second thread only costs time.
    with progress_bar(), threadpool_limits(1):
        exports = read_exports(sampled, labs, sources.data, sources.lab, spelling)
        is_assumed, notes = _check_zone(exports, given)
        step = sample_time or (
            natural_step(exports.data, sampled) if exports.data.has_times else SECOND
        )
        recording = place(exports, step, sources.lab_delay, spelling.logged, {})
        recording = cut_off(recording, until, spelling.zone)
        count = len(recording.readings)
        first, last = (
            format_data_time(recording.grid.time(at), recording) for at in (0, count - 1)
        )
        origin = (
            f"Identified from {sources.data.name}: {counted(count, 'sample')} of "
            f"{format_duration(step)}, {first} to {last}."
        )
        zone = given.key if given else "UTC" if is_assumed else None
        heading = Heading([origin], step, zone, is_assumed)
        if labs:
            found = identify_regression(exports, recording, heading)
        else:
            found = identify_dynamics(exports, recording, heading, family, order)
    try:
        config = sensor_from(parse_document(out, found.text))
    except InputError as error:
        raise InputError(f"The sensor was not written, as it would not load. {error}") from None
    with writing(out) as file:
        file.write(found.text)

    notes = recording.notes + notes + found.notes
    warn(notes)
    if as_json:
        summary = {"sensor": config.name, "samples": count, "sample_time": step / SECOND}
        print(json.dumps(summary | found.summary | {"findings": found.account, "notes": notes}))
    else:
        print("\n".join([origin, *found.account, f"Wrote {out}. Next, backtest it with --report."]))


def _names(text: str) -> list[str]:
    cells = next(csv.reader([" ".join(text.splitlines())[:100_000]], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def _check_zone(exports: Exports, given: ZoneInfo | None) -> tuple[bool, list[str]]:
    """Whether UTC is assumed. That shifts nothing, as long as all the times are local."""
    files = [export for export in (exports.data, exports.lab) if export]
    local = [export for export in files if export.is_local]
    if given or not local:
        return False, []
    if len(local) < len(files):
        raise InputError(
            f"{local[0].path}: has times with no offset, but the other file's have one. "
            "Give the plant's --timezone, such as Europe/Oslo or UTC."
        )
    note = (
        "The times have no offset, and were taken as UTC. If the plant keeps another time, "
        "give --timezone, such as Europe/Oslo."
    )
    return True, [note] * any(export.has_clock for export in local)
