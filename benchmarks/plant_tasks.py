"""`identify` beside its rivals on measured plants: python benchmarks/plant_tasks.py FOLDER"""

import csv
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from rivals import RIVALS, errors_of
from scores import softsense

GASOLINE = "olefins_pct", "light_end_point_C", "vapour_pressure_kPa"
DIGESTERS = "Dig1_VFA_mgL", "Dig2_VFA_mgL", "Dig1_alk_mgL", "Dig2_alk_mgL"
# For each: its file; the target; other qualities, which are no inputs; and two counts of rows.
# The first is from one lab result to the next, and the second until a result is reported.
TASKS = {
    "gasoline, olefins": ("refinery_gasoline", GASOLINE[0], GASOLINE, 1, 3),
    "gasoline, end point": ("refinery_gasoline", GASOLINE[1], GASOLINE, 1, 3),
    "gasoline, vapour pressure": ("refinery_gasoline", GASOLINE[2], GASOLINE, 1, 3),
    "polypropylene, melt flow": ("polypropylene_mfr", "MFR", (), 2, 2),
    "gas turbine, CO": ("gas_turbine", "CO", ("NOX",), 24, 4),
    "gas turbine, NOx": ("gas_turbine", "NOX", ("CO",), 24, 4),
    "digester, volatile acids": ("muscatine_digester", DIGESTERS[0], DIGESTERS, 3, 1),
    "effluent, COD": ("water_treatment", "DQO_S", ("DBO_S", "SS_S"), 1, 1),
    "tablets, dissolution": ("pharma_tablets", "dissolution_av", ("impurities_total",), 1, 5),
    "sugar, ash": ("sugar_spectra", "ash_x1000", ("colour",), 1, 1),
    "oil well, rate": ("volve_well", "oil_Sm3_per_day", (), 14, 2),
}


def read(path, target, others, every):
    with path.open(encoding="utf-8") as file:
        columns = {
            name: cells for name, *cells in zip(*csv.reader(file), strict=True) if name != "time"
        }
    columns = {
        name: np.array([float(c or "nan") for c in cells]) for name, cells in columns.items()
    }
    lab = np.where(np.arange(len(columns[target])) % every, np.nan, columns[target])
    return np.transpose([c for name, c in columns.items() if name not in (target, *others)]), lab


def ours(work, readings, lab, split, delay):
    """A row counts as a second."""
    header = ["time", *(f"u{i}" for i in range(readings.shape[1])), "lab"]
    rows = np.column_stack([np.arange(len(lab)), readings, lab]).tolist()
    with (data := work / "data.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *(["" if x != x else x for x in row] for row in rows)])
    names, began = ("--inputs", "all", "--lab-measurements", "lab"), time.perf_counter()
    softsense(
        "identify", data, *names, "--lab-delay", delay, "--until", split, "--out", work / "s.yaml"
    )
    seconds = time.perf_counter() - began
    found = softsense(
        "backtest", work / "s.yaml", data, "--lab-delay", delay, "--score-from", split
    )
    return found["lab"]["lab"], seconds


def held(readings):
    rows = np.where(np.isnan(readings), 0, np.arange(len(readings))[:, None])
    return np.take_along_axis(readings, np.maximum.accumulate(rows), axis=0)


def main(folder, work):
    print(f"| task | results | RMSE | in the band | hold last | {' | '.join(RIVALS)} | fit |")
    ratios = []
    for name, (file, target, others, every, delay) in TASKS.items():
        readings, lab = read(folder / f"{file}.csv", target, others, every)
        rows = np.flatnonzero(np.isfinite(lab))
        own, seconds = ours(work, readings, lab, rows[len(rows) // 2], delay)
        rivals = [*errors_of(held(readings)[rows], lab[rows], rows, delay).values()]
        ratios.append(own["rmse"] / np.array([*rivals, min(rivals)]))
        cells = own["count"], f"{own['rmse']:.3g}", f"{100 * own['coverage_95']:.0f} %"
        print(
            f"| {name}",
            *cells,
            *(f"{e:.3g}" for e in rivals),
            f"{seconds:.0f} s |",
            sep=" | ",
            flush=True,
        )
    *each, best = np.exp(np.log(ratios).mean(axis=0))
    print("Ours over theirs, geometric mean:", *(f"{ratio:.2f}" for ratio in each))
    print(
        f"Over each task's best: {best:.2f}; ours is best in {(np.array(ratios)[:, -1] < 1).sum()}"
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
