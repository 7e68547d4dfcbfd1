"""The reactor's sensor set against the simulated truth."""

import numpy as np

from kit.recordings import backtest_rows
from softsense.offline.recording import read_recording
from softsense.tables.spelling import Spelling
from softsense_simulators.reactor import COOLANT, THERMOCOUPLE, Reactor

LAB_DELAY = 15


def record(seed, count):
    """Columns of coolant flow, temperature and lab values; and the truth."""
    reactor = Reactor(seed=seed, lab_delay=LAB_DELAY)
    steps = [reactor.step({}) for _ in range(count)]
    rows = [
        [
            s.readings[COOLANT],
            s.readings[THERMOCOUPLE],
            s.lab_samples[0].value if s.lab_samples else np.nan,
        ]
        for s in steps
    ]
    return np.array(rows), np.array([step.truth["concentration"] for step in steps])


def compare(config, folder, rows, truth):
    """Errors (RMSE) from the first reported result on, and the band's coverage."""

    def estimates(columns):
        header = ",".join(["coolant_flow", "thermocouple", "lab_concentration"][:columns])
        np.savetxt(
            folder / "rows.csv", rows[:, :columns], delimiter=",", header=header, comments=""
        )
        recording = read_recording(config, folder / "rows.csv", None, LAB_DELAY * 10**6, Spelling())
        done = backtest_rows(config, recording)[0]
        return done.values[:, 0], done.stds[:, 0]

    held = np.full(len(truth), np.nan)
    for drawn in np.flatnonzero(~np.isnan(rows[:, 2])):
        held[drawn + LAB_DELAY :] = rows[drawn, 2]
    scored = ~np.isnan(held)
    value, std = estimates(3)
    rivals = {
        "with the lab": value,
        "without the lab": estimates(2)[0],
        "holding the last result": held,
    }
    return {name: np.sqrt(np.mean((x - truth)[scored] ** 2)) for name, x in rivals.items()} | {
        "inside the band": np.mean((np.abs(value - truth) <= 1.96 * std)[scored])
    }
