"""How a fitted sensor takes the dryer's faults, and how often it doubts a healthy dryer."""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from kit.dryer import HOUR, backtest, fit_dryer, simulate
from kit.sensors import load
from measuring import summary
from softsense_simulators.dryer import STEP, Event

SEEDS = range(100, 105)
ONSET, END, COUNT = 4 * HOUR, 8 * HOUR, 13 * HOUR
DURING, AFTER = slice(ONSET, END), slice(END + HOUR, COUNT)
HEALTHY = 96 * HOUR


def spoilt(tags, spreads, names, change):
    def column(name):
        values = tags[name].copy()
        values[DURING] = change(values[DURING], spreads[name])
        return values

    return tags | {name: column(name) for name in names}


def faults(config, seed, spreads):
    """Each fault's name, the reasons that name it, and the record. Sizes are in a tag's spread."""
    (tags, lab, truth), needed = simulate(seed, COUNT), config.needed_inputs

    def of_tags(names, change):
        return [f"input_replaced:{n}" for n in names], (
            spoilt(tags, spreads, names, change),
            lab,
            truth,
        )

    changes = {
        "jump by 5": lambda values, spread: values + 5 * spread,
        "jump by 1": lambda values, spread: values - spread,
        "drift to 5": lambda values, spread: values + np.linspace(0, 5 * spread, len(values)),
        "frozen": lambda values, spread: values[0],
        "lost": lambda values, spread: np.nan,
    }
    for kind, change in changes.items():
        for name in needed:
            yield kind, *of_tags([name], change)
    for names in zip(needed, np.roll(needed, 1).tolist(), strict=True):
        yield "two jump by 5", *of_tags(names, changes["jump by 5"])
    for name in sorted(config.witnesses)[:2]:
        yield "a witness lost", *of_tags([name], changes["lost"])
    for kind, reason, event in (
        ("a result 20 % high", "set_aside", Event("typo", ONSET, ONSET + 120, size=1.2)),
        ("a new feed", "extrapolating", Event("new_feed", ONSET, END)),
        ("a stop", "unit_down", Event("stop", ONSET, END)),
    ):
        yield kind, [reason], simulate(seed, COUNT, [event])


def minutes_until(run, reasons):
    said = [np.flatnonzero([reason in text for text in run.reasons]) for reason in reasons]
    return max(rows[0] for rows in said) * STEP / 60 if all(map(len, said)) else np.nan


def main(folder):
    found, healthy = defaultdict(list), []
    for seed in SEEDS:
        config, record = load(folder, fit_dryer(folder, seed)), simulate(seed + 1000, HEALTHY)
        run = backtest(config, *record)[HOUR:]
        alarms = np.diff(1 * (run.quality > 0), prepend=0).clip(0).sum()
        seconds = STEP * (run.quality > 0).sum() / alarms
        healthy.append(
            [run.rmse, 100 * run.in_band, 100 * run.good, alarms * 24 * HOUR / HEALTHY, seconds]
        )
        clean = backtest(config, *simulate(seed + 2000, COUNT))
        spreads = {name: values.std() for name, values in record[0].items()}
        for kind, reasons, faulty in faults(config, seed + 2000, spreads):
            run = backtest(config, *faulty)
            now, after = run[DURING], run[AFTER]
            error = now.rmse / clean[DURING].rmse if now.usable > 0.5 else np.nan
            shares = 100 * np.array([now.good, now.usable, now.misleading])
            found[kind].append(
                [minutes_until(now, reasons), *shares, error, after.rmse / clean[AFTER].rmse]
            )
    names = "RMSE", "% in the band", "% good", "false alarms a day", "seconds for each"
    for name, each in zip(names, np.transpose(healthy), strict=True):
        print(f"healthy, {name}: {summary(each)}")
    print("| fault | named | minutes | good, % | usable, % | misleading, % | error | afterwards |")
    for kind, rows in found.items():
        minutes, good, usable, misleading, error, after = np.array(rows).T
        minutes = minutes[np.isfinite(minutes)]
        delay = f"{np.median(minutes):.1f} [{minutes.max():.0f}]" if len(minutes) else ""
        print(
            f"| {kind} | {len(minutes)} of {len(rows)} | {delay} | {good.mean():.0f} | "
            f"{usable.mean():.0f} | {misleading.mean():.1f} [{misleading.max():.0f}] | "
            f"{np.median(error):.2f} [{error.max():.1f}] | "
            f"{np.median(after):.2f} [{after.max():.1f}] |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        main(Path(work))
