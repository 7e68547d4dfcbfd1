"""`softsense backtest`."""

import json
import re
from dataclasses import asdict
from pathlib import Path

from softsense.cli.process import warn
from softsense.config.errors import InputError, counted
from softsense.config.loader import load_sensor
from softsense.config.schema import SensorConfig
from softsense.config.times import SECOND, format_time, parse_time
from softsense.offline.backtest import run_backtest
from softsense.offline.diagnosis import warnings_of
from softsense.offline.recording import Recording, read_recording
from softsense.offline.scores import Score, score
from softsense.sensor.estimate import Rows
from softsense.sensor.quality import Quality
from softsense.tables.files import Spelling
from softsense.tables.writing import write_estimates


def backtest_sensor(
    path: Path,
    data: Path,
    lab: Path | None,
    lab_delay: int,
    spelling: Spelling,
    score_from: str | None,
    out: Path | None,
    *,
    as_json: bool,
) -> None:
    config = load_sensor(path)
    recording = read_recording(config, data, lab, lab_delay, spelling)
    if out and any(_is_same_file(out, source) for source in (config.path, data, lab) if source):
        raise InputError(f"--out {out} is one of the files being read. Name another.")
    start = None if score_from is None else _read_start(score_from, config, recording)
    backtest = run_backtest(config, recording)
    scores = score(config, recording, backtest, start)
    rows = backtest.rows
    if out is not None:
        _write(out, config, recording, rows)

    notes = warnings_of(config) + recording.notes + backtest.notes
    quality = {level.word: int((rows.quality == level).sum()) for level in Quality}
    warn(notes)
    if as_json:
        summary = {"sensor": config.name, "samples": len(rows.times), "quality": quality}
        summary |= {"lab": {name: asdict(s) for name, s in scores.items()}, "notes": notes}
        print(json.dumps(summary))
        return
    first, last = (_spell(int(time), recording) for time in rows.times[[0, -1]])
    print(f"{config.name}: {counted(len(rows.times), 'sample')}, {first} to {last}")
    print("quality: " + ", ".join(f"{count:,} {word}" for word, count in quality.items()))
    for name, result in scores.items():
        print(f"\n{name}: {counted(result.count, 'lab result')} scored{_table(result)}")


def _is_same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


def _read_start(text: str, config: SensorConfig, recording: Recording) -> int:
    if recording.in_seconds and re.fullmatch(r"-?\d{1,11}(\.\d+)?", text):
        return round(float(text) * SECOND)
    try:
        return parse_time(text, config.timezone)
    except InputError as error:
        raise InputError(f"--score-from: {error}") from None


def _spell(time: int, recording: Recording) -> str:
    """As the data file has its times, so that the two can be joined."""
    if recording.in_seconds:
        return f"{time / SECOND:.6f}".rstrip("0").rstrip(".")
    return format_time(time)


def _write(out: Path, config: SensorConfig, recording: Recording, rows: Rows) -> None:
    names = [signal.name for signal in config.estimated]
    times = (_spell(time, recording) for time in rows.times.tolist())
    quality = (Quality(code).word for code in rows.quality.tolist())
    try:
        with out.open("w", encoding="utf-8", newline="") as file:
            write_estimates(file, names, times, rows.values, rows.stds, quality)
    except OSError as error:
        raise InputError(
            f"{out}: cannot be written: {error.strerror}. Name another --out."
        ) from None


def _table(result: Score) -> str:
    figures = {
        "RMSE": result.rmse,
        "RMSE, holding the last result": result.rmse_hold_last,
        "bias (estimate - lab)": result.bias,
    }
    lines = {label: _figure(value) for label, value in figures.items() if value is not None}
    if result.coverage_95 is not None:
        lines["inside the 95 % band"] = f"{100 * result.coverage_95:.1f} %"
    if result.unscored:
        lines["unscored: computation failed"] = f"{result.unscored:,}"
    return "".join(f"\n  {label:31} {text}" for label, text in lines.items())


def _figure(value: float) -> str:
    return f"{value:.6f}" if 1e-3 <= abs(value) < 1e3 else f"{value:.6g}"
