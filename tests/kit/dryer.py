"""The simulated dryer with faults in it, and a sensor that is fitted to its untidy history."""

from dataclasses import dataclass

import numpy as np

from kit.recordings import answer, write_table
from kit.sensors import read_yaml
from softsense.offline.backtest import run_backtest
from softsense.offline.recording import Recording, Report
from softsense.sensor.estimate import Rows
from softsense.sensor.grid import Grid
from softsense.sensor.lab import LabResult
from softsense_simulators.dryer import STEP, TAGS, Dryer, Event, untidy

HOUR, LAB_DELAY = 3600 // STEP, 300 // STEP  # samples
US = STEP * 1_000_000


def simulate(seed, count, events=()):
    """Its tags by name, a column of lab values, and the true moisture."""
    plant = Dryer(seed=seed, events=events)
    steps = [plant.step({}) for _ in range(count)]
    tags = np.array([list(step.readings.values()) for step in steps]).T
    lab = np.array([step.lab_samples[0].value if step.lab_samples else np.nan for step in steps])
    return dict(zip(TAGS, tags, strict=True)), lab, np.array([s.truth["moisture"] for s in steps])


def fit_dryer(folder, seed=1, hours=48):
    """Returns the sensor as a dict, whose data file is named by its full path."""
    tags, lab, _ = simulate(seed, hours * HOUR, untidy(hours * HOUR))
    data = write_table(folder / "past.csv", time=STEP * np.arange(len(lab)), **tags, lab=lab)
    names = "--inputs", "all", "--lab-measurements", "lab"
    answer("identify", data, *names, "--out", folder / "dryer.yaml")
    sensor = read_yaml(folder / "dryer.yaml")
    sensor["model"]["data"] = str(folder / sensor["model"]["data"])
    return sensor


def start_dryer(services, sensor, offset_from, count):
    """Also returns samples to push, in which the outlet's thermometer comes to read 8 C high."""
    tags = simulate(2, count, [Event("offset", offset_from, count, "outlet_temperature", 8)])[0]
    names = [signal["name"] for signal in sensor["inputs"]]
    samples = [(STEP * k, {name: tags[name][k].item() for name in names}) for k in range(count)]
    return services.start(sensor), samples


def readings_of(config, tags):
    return np.column_stack([tags[signal.name] for signal in config.sampled])


def results_of(lab):
    drawn = np.flatnonzero(np.isfinite(lab)).tolist()
    return [LabResult(str(k), "lab", float(lab[k]), k * US) for k in drawn]


@dataclass(frozen=True)
class Run:
    """What was published, beside the truth. A slice gives a part of it."""

    errors: np.ndarray
    stds: np.ndarray
    quality: np.ndarray
    reasons: np.ndarray

    def __getitem__(self, rows):
        return Run(*(part[rows] for part in vars(self).values()))

    good = property(lambda self: np.mean(self.quality == 0))
    usable = property(lambda self: np.mean(self.quality < 2))
    in_band = property(lambda self: np.mean(abs(self.errors) < 1.96 * self.stds))
    rmse = property(lambda self: np.sqrt(np.mean(self.errors[self.quality < 2] ** 2)))

    @property
    def misleading(self):
        """The share that is good, and yet over four deviations from the truth."""
        return np.mean((self.quality == 0) & (abs(self.errors) > 4 * self.stds))

    def says(self, reason):
        return np.array([reason in text.split() for text in self.reasons])


def backtest(config, tags, lab, truth):
    """With each result as late as the dryer's lab sends it."""
    reports = [Report(each, each.sampled_at + LAB_DELAY * US) for each in results_of(lab)]
    present, parts = np.ones(len(lab), bool), []
    recording = Recording(Grid(0, US), True, readings_of(config, tags), present, reports, [])
    run_backtest(config, recording, parts.append)
    rows = Rows.joined(parts)
    return Run(rows.values[:, -1] - truth, rows.stds[:, -1], rows.quality, rows.reasons)
