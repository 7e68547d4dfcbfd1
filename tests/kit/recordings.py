"""Recorded data for tests: made-up plants with a lab, and the commands that work on them."""

import csv
import json

import numpy as np
from scipy.signal import lfilter
from typer.testing import CliRunner

from softsense.cli.main import app
from softsense.offline.backtest import run_backtest
from softsense.sensor.estimate import Rows


def invoke(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)


def answer(*arguments):
    """What a command that must succeed says with --json."""
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def backtest_rows(config, recording):
    parts = []
    done = run_backtest(config, recording, parts.append)
    return Rows.joined(parts), done


def write_table(path, **columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True):
            writer.writerow("" if cell != cell else cell for cell in row)
    return path


def read_table(path):
    return np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8")


def lag(values, samples):
    kept = np.exp(-1 / samples)
    return lfilter([1 - kept], [1, -kept], values - values[0]) + values[0]


def delay(values, samples):
    return np.concatenate([np.full(samples, values[0]), values[: len(values) - samples]])


def wander(rng, count, samples):
    """With a deviation of 1."""
    values = lag(rng.normal(size=count + 10 * samples), samples)[-count:]
    return (values - values.mean()) / values.std()


def now_and_then(rng, truth, every, noise):
    """Lab results at uneven times."""
    rows = np.arange(0, len(truth) - every, every)
    rows += rng.integers(every // 2, size=len(rows))
    results = np.full(len(truth), np.nan)
    results[rows] = truth[rows] + noise * rng.normal(size=len(rows))
    return results
