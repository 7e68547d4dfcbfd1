"""`softsense simulate --export`: a plant's history, as a historian would give it."""

import csv
import math
import time
from pathlib import Path

from softsense.cli.files import writing
from softsense.cli.progress import progress_bar
from softsense.cli.simulation.plants import Options, nodes_of, sensor_file, simulated
from softsense.common.errors import InputError, counted
from softsense.common.progress import report_progress
from softsense.common.times import format_time
from softsense.config.loader import load_sensor

_LIMIT_ROWS = 10_000_000


def export_history(name: str, options: Options, duration: int | None, out: Path) -> None:
    """It ends now. A lab value stands in the row of its drawing; an analyser's comes later."""
    plant = simulated(name, options).plant
    config = load_sensor(sensor_file(name))
    if out.resolve() == config.path.resolve():
        raise InputError(f"--export {out} is the sensor file. Name another.")
    step = config.sample_time
    count = 7200 if duration is None else duration // step
    if not 0 < count <= _LIMIT_ROWS:
        raise InputError(f"--duration makes {count:,} rows, but must make 1 to {_LIMIT_ROWS:,}.")
    start, nodes = (time.time_ns() // 1000 // step - count) * step, nodes_of(config)
    if start < 0:
        raise InputError("--duration reaches back past 1970. Give a shorter one.")
    delays = {s.name: round(s.analyser.delay / step) for s in config.measurements if s.analyser}
    held, due = dict.fromkeys(delays, math.nan), dict[int, dict[str, float]]()  # due: by row
    with progress_bar(), writing(out) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *nodes, *config.labs])
        for row in range(count):
            now = plant.step({})
            drawn = {sample.measurement: sample.value for sample in now.lab_samples}
            for lab in drawn.keys() & delays:
                due.setdefault(row + delays[lab], {})[lab] = drawn[lab]
            held |= due.pop(row, {})
            drawn |= held
            values = [now.readings[node] for node in nodes.values()]
            values += [drawn.get(name, math.nan) for name in config.labs]
            cells = ("" if math.isnan(value) else f"{value:.9g}" for value in values)
            writer.writerow([format_time(start + row * step), *cells])
            report_progress("simulating", row / count)
    print(f"Wrote {counted(count, 'row')} to {out}: {', '.join([*nodes, *config.labs])}.")
