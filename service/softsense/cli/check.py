"""`softsense check`."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from softsense.cli.process import warn
from softsense.config.loader import load_sensors
from softsense.config.schema import SensorConfig
from softsense.offline.check_report import analysis_of, checked, description_of, summary_of
from softsense.offline.diagnosis import Diagnosis

_MOST_ROWS = 30
_MOST_GAINS = 6


def check_sensors(
    paths: list[Path], controlled: str | None, *, connect: bool, as_json: bool
) -> bool:
    """Print the report. Returns whether every model is detectable, and every checked tag fit."""
    names = None if controlled is None else [name.strip() for name in controlled.split(",")]
    configs = load_sensors(paths)
    found = [checked(config, names) for config in configs]
    summaries = [summary_of(*each) for each in found if as_json]
    reports = [list(_report(*each)) for each in found if not as_json]
    is_sound = all(diagnosis.seen.detectable for _, diagnosis in found)
    if connect:
        from softsense.cli.tags import survey_tags, tag_report  # asyncua is slow to import

        for at, tags in enumerate(survey_tags(configs)):
            is_sound &= tags is None or tags["ok"]
            if as_json:
                summaries[at]["connection"] = tags
            else:
                reports[at] += ["", *tag_report(tags)]
    if as_json:
        print(json.dumps({"sensors": summaries}))
        warn(warning for _, diagnosis in found for warning in diagnosis.warnings)
    else:
        print("\n\n".join(map("\n".join, reports)))
    return is_sound


def _report(config: SensorConfig, d: Diagnosis) -> Iterator[str]:
    yield f"{config.name} is {'valid' if d.seen.detectable else 'NOT DETECTABLE'}."
    for rows in (description_of(config), analysis_of(config, d)):
        for label, text in rows:
            yield from textwrap.wrap(
                text, 100, initial_indent=f"  {label:14}", subsequent_indent=" " * 16
            )
        yield ""
    yield from () if config.fitted else _settled_table(config, d)
    yield from (f"\nwarning: {warning}" for warning in d.warnings)


def _settled_table(config: SensorConfig, d: Diagnosis) -> Iterator[str]:
    """A row for each state: its stationary std, its gains, and the Gramians' diagonals."""
    columns = {}
    if d.gains.P_filtered is not None:
        columns["settled std"] = np.sqrt(np.abs(np.diag(d.gains.P_filtered)))
    if d.gains.filter_gain is not None:
        shown = zip(config.measurements[:_MOST_GAINS], d.gains.filter_gain.T, strict=False)
        columns |= {f"gain: {signal.name}": gain for signal, gain in shown}
    if d.gramians is not None:
        columns |= {"obs. Gramian": np.diag(d.gramians[0]), "ctrl. Gramian": np.diag(d.gramians[1])}
    if not columns:
        return
    states = config.states[:_MOST_ROWS]
    width = max(len(state.name) for state in states)
    yield "  " + " " * width + "".join(f"  {title:>11}" for title in columns)
    for at, state in enumerate(states):
        cells = (f"  {values[at]:>{max(len(title), 11)}.6g}" for title, values in columns.items())
        yield f"  {state.name:{width}}{''.join(cells)}"
    if config.labs:
        yield "  That is with a lab result at every sample. A backtest shows the real band."
    if len(config.states) > _MOST_ROWS or len(config.measurements) > _MOST_GAINS:
        yield "  --json has the rest."
