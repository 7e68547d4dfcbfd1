"""The scores of docs/results.md on public plant data: python benchmarks/scores.py FOLDER"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

PLANTS = (  # name, file, the number of inputs, target, lab delay, split
    ("debutanizer", "debutanizer.csv", 7, "butane", "48min", "2026-01-06T00:00Z"),
    ("sulfur recovery, H2S", "sulfur_recovery.csv", 5, "h2s", "8min", "2026-01-04T11:20Z"),
    ("sulfur recovery, SO2", "sulfur_recovery.csv", 5, "so2", "8min", "2026-01-04T11:20Z"),
    ("distillation tower, kPa", "distillation_tower.csv", 26, "VapourPressure", "1d", "2002-01-02"),
)
PEER_METHODS = ("N4SID", "MOESP", "CVA", "PARSIM-K")
SETTLING = 30  # samples of unseen data in which a model finds its state; they are not scored


def softsense(*arguments):
    command = [sys.executable, "-m", "softsense", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def read(path):
    lines = [line for line in path.read_text().splitlines() if line]
    return np.genfromtxt(lines, delimiter=",", names=True)


def write(path, columns, table):
    np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")
    return path


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def lab_plant(data, work, plant, run=softsense):
    _, file, count, target, delay, split = plant
    inputs = ",".join((data / file).read_text().split("\n", 1)[0].split(",")[1 : count + 1])
    names, late = ("--inputs", inputs, "--lab-measurements", target), ("--lab-delay", delay)
    began = time.perf_counter()
    run("identify", data / file, *names, *late, "--until", split, "--out", work / "s.yaml")
    seconds = time.perf_counter() - began
    found = run("backtest", work / "s.yaml", data / file, *late, "--score-from", split)
    return found["lab"][target] | {"seconds": seconds}


def tanks(data, work, run=softsense):
    """The test record's levels are hidden from the sensor, every one."""
    model, test = (
        Path(__file__).with_name("cascaded_tanks.yaml"),
        read(data / "cascaded_tanks_test.csv"),
    )
    run("tune", model, data / "cascaded_tanks_fit.csv", "--out", work / "s.yaml")
    blind = write(
        work / "blind.csv", ["pump", "level"], np.c_[test["pump"], test["level"] * np.nan]
    )
    run("backtest", work / "s.yaml", blind, "--out", work / "rows.csv")
    return rms(read(work / "rows.csv")["level"] - test["level"])


def records(data):
    """For each plant: the data to fit and the unseen data, each with the input first."""
    furnace = np.array(read(data / "gas_furnace.csv").tolist())
    sine, step = (np.array(read(data / f"heater_{run}.csv").tolist()) for run in ("sine", "step"))
    heater = [3, 1, 2]
    return {"gas furnace": np.split(furnace, 2), "heater": (sine[:, heater], step[:, heater])}


def our_errors(work, fitted, unseen, run=softsense):
    """One sample ahead, and in the open loop."""
    names = [f"y{at}" for at in range(1, fitted.shape[1])]
    data, sensor = write(work / "fit.csv", ["u", *names], fitted), work / "s.yaml"
    run("identify", data, "--inputs", "u", "--measurements", ",".join(names), "--out", sensor)
    errors, blind = [], unseen.copy()
    blind[SETTLING:, 1:] = np.nan
    for table, form in ((unseen, "predictive"), (blind, "measurement_update")):
        (work / "f.yaml").write_text(f"{sensor.read_text()}estimator: {{form: {form}}}\n")
        run(
            "backtest",
            work / "f.yaml",
            write(data, ["u", *names], table),
            "--out",
            work / "rows.csv",
        )
        rows = np.array(read(work / "rows.csv")[names].tolist())
        errors.append(rms((np.roll(rows, form == "predictive", axis=0) - unseen[:, 1:])[SETTLING:]))
    return errors


def peer_errors(fitted, unseen, method):
    """SIPPY's model, of the order that its BIC chooses."""
    from sippy_unipi import system_identification

    fitted, unseen = (table - fitted.mean(axis=0) for table in (fitted, unseen))
    with contextlib.redirect_stdout(io.StringIO()):
        m = system_identification(fitted[:, 1:].T, fitted[:, :1].T, method, IC="BIC")
    errors = []
    for read_until in (len(unseen), SETTLING):
        x, missed = np.zeros(len(m.A)), []
        for k, (u, y) in enumerate(zip(unseen[:, :1], unseen[:, 1:], strict=True)):
            missed.append(y - m.C @ x - m.D @ u)
            x = m.A @ x + m.B @ u + (k < read_until) * m.K @ missed[-1]
        errors.append(rms(missed[SETTLING:]))
    return errors


def main(data, work):
    print("| plant | results | RMSE | in the band | hold last | static regression | `identify` |")
    for plant in PLANTS:
        s = lab_plant(data, work, plant)
        print(
            f"| {plant[0]} | {s['count']} | {s['rmse']:.3g} | {100 * s['coverage_95']:.1f} % | "
            f"{s['rmse_hold_last']:.3g} | {s['rmse_static_regression']:.3g} | "
            f"{s['seconds']:.0f} s |"
        )
    print(f"\ncascaded tanks, open loop: {tanks(data, work):.3f} V\n")
    print("| plant | error | softsense | " + " | ".join(PEER_METHODS) + " |")
    for name, (fitted, unseen) in records(data).items():
        found = [our_errors(work, fitted, unseen)]
        found += [peer_errors(fitted, unseen, method) for method in PEER_METHODS]
        for kind, errors in zip(("a sample ahead", "open loop"), np.transpose(found), strict=True):
            print(f"| {name} | {kind} | " + " | ".join(f"{error:.3g}" for error in errors) + " |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
