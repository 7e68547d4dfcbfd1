"""Fitted sensors for tests, on made-up plants that are sampled each second."""

import numpy as np

from kit.recordings import answer, delay, lag, now_and_then, read_table, wander, write_table
from kit.sensors import read_yaml

GRADES = np.array(["HD-5", "LD 7", "12"])


def blender(seed, count=1500):
    """Its columns, and the truth: exponential in a lagged ratio, with a level for each grade."""
    rng = np.random.default_rng(seed)
    oil, water, heat = (
        20 + 2 * wander(rng, count, 15),
        40 + 4 * wander(rng, count, 25),
        wander(rng, count, 20),
    )
    grade = np.arange(count) // 110 % 3
    truth = 3 * np.exp(4 * (lag(oil / water, 5) - 0.5) - 0.2 * delay(heat, 4) + 0.25 * grade)
    return {"oil": oil, "water": water, "heat": heat, "product": GRADES[grade]}, truth


def fit_blender(folder):
    """Returns the sensor as a dict, whose data file is named by its full path."""
    columns, truth = blender(0)
    lab = now_and_then(np.random.default_rng(1), truth, 10, 0.03)
    data = write_table(folder / "history.csv", time=np.arange(len(lab)), **columns, lab=lab)
    names = "--inputs", "heat", "--lab-measurements", "lab", "--grade", "product"
    steering = "--calculate", "ratio = oil / water", "--sign", "heat=-", "--time-std", "2s"
    answer("identify", data, *names, *steering, "--out", folder / "blender.yaml")
    sensor = read_yaml(folder / "blender.yaml")
    sensor["model"]["data"] = str(folder / sensor["model"]["data"])
    return sensor


def with_lab_keys(sensor, **keys):
    (lab,) = sensor["measurements"]
    return sensor | {"measurements": [lab | keys]}


def unchecked(sensor):
    """No input is ever suspect or frozen."""
    inputs = [
        {k: v for k, v in s.items() if k not in ("gate", "frozen_after")} for s in sensor["inputs"]
    ]
    return sensor | {"inputs": inputs}


class Fitting:
    """Identify on the first half of some columns, and backtest on others."""

    def __init__(self, folder):
        self.folder, self.sensor = folder, folder / "sensor.yaml"

    def identify(self, lab, *options, **columns):
        half = {name: column[: len(lab) // 2] for name, column in (columns | {"q": lab}).items()}
        data = write_table(self.folder / "past.csv", time=np.arange(len(lab) // 2), **half)
        inputs = () if "--inputs" in options else ("--inputs", "all")
        return answer(
            "identify", data, *inputs, "--lab-measurements", "q", *options, "--out", self.sensor
        )

    def backtest(self, lab, **columns):
        """On the second half. Returns the scores, and the rows."""
        half = {name: column[len(lab) // 2 :] for name, column in (columns | {"q": lab}).items()}
        data = write_table(
            self.folder / "later.csv", time=np.arange(len(lab) // 2, len(lab)), **half
        )
        found = answer(
            "backtest", self.sensor, data, "--lab-delay", 3, "--out", self.folder / "rows.csv"
        )
        return found["lab"]["q"], read_table(self.folder / "rows.csv")


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
