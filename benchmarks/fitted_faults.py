"""How a fitted sensor takes the dryer's faults, and how often it doubts a healthy dryer."""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from kit.dryer import HOUR, backtest, fit_dryer, simulate
from kit.sensors import load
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
    """Each fault's name, the tags that have it, and the record. Sizes are in a tag's spread."""
    (tags, lab, truth), needed = simulate(seed, COUNT), config.needed_inputs
    changes = {
        "jump by 5": lambda values, spread: values + 5 * spread,
        "jump by 1": lambda values, spread: values - spread,
        "drift to 5": lambda values, spread: values + np.linspace(0, 5 * spread, len(values)),
        "frozen": lambda values, spread: values[0],
        "lost": lambda values, spread: np.nan,
    }
    for kind, change in changes.items():
        for name in needed:
            yield kind, [name], (spoilt(tags, spreads, [name], change), lab, truth)
    for names in zip(needed, np.roll(needed, 1).tolist(), strict=True):
        yield (
            "two jump by 5",
            names,
            (spoilt(tags, spreads, names, changes["jump by 5"]), lab, truth),
        )
    for name in sorted(config.witnesses)[:2]:
        yield "a witness lost", [], (spoilt(tags, spreads, [name], changes["lost"]), lab, truth)
    yield (
        "a result 20 % high",
        [],
        simulate(seed, COUNT, [Event("typo", ONSET, ONSET + 120, size=1.2)]),
    )
    for kind in ("new_feed", "stop"):
        yield kind, [], simulate(seed, COUNT, [Event(kind, ONSET, END)])


def main(folder):
    found, healthy = defaultdict(list), []
    for seed in SEEDS:
        config, record = load(folder, fit_dryer(folder, seed)), simulate(seed + 1000, HEALTHY)
        run = backtest(config, *record)[HOUR:]
        alarms = np.diff(1 * (run.quality > 0), prepend=0).clip(0).sum()
        healthy.append([run.rmse, 100 * run.in_band, 100 * run.good, alarms * 24 * HOUR / HEALTHY])
        clean = backtest(config, *simulate(seed + 2000, COUNT))
        spreads = {name: values.std() for name, values in record[0].items()}
        for kind, names, faulty in faults(config, seed + 2000, spreads):
            run = backtest(config, *faulty)
            now, after = run[DURING], run[AFTER]
            is_new = (now.quality > 0) & (clean[DURING].quality == 0)
            named = [now.says(f"input_replaced:{name}").any() for name in names]
            found[kind].append(
                [
                    is_new.argmax() * STEP / 60 if is_new.any() else np.nan,
                    all(named),
                    now.misleading,
                    now.usable,
                    now.rmse / clean[DURING].rmse if now.usable > 0.5 else np.nan,
                    after.rmse / clean[AFTER].rmse,
                ]
            )
    for name, each in zip(
        ("RMSE", "in band", "good", "alarms a day"), np.transpose(healthy), strict=True
    ):
        print(f"healthy, {name}: {each.mean():.3g} [{each.min():.3g} to {each.max():.3g}]")
    print("| fault | runs | flagged | minutes | replaced | misleading | usable | error | after |")
    for kind, rows in found.items():
        minutes, named, misleading, usable, error, after = np.array(rows).T
        minutes = minutes[np.isfinite(minutes)]
        delay = f"{np.median(minutes):.3g} [{minutes.max():.3g}]" if len(minutes) else ""
        print(
            f"| {kind} | {len(rows)} | {len(minutes)} | {delay} | {named.sum():.0f} | "
            f"{100 * misleading.mean():.1f} % [{100 * misleading.max():.0f}] | "
            f"{100 * usable.mean():.0f} % | {np.median(error):.2f} [{error.max():.1f}] | "
            f"{np.median(after):.2f} [{after.max():.1f}] |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        main(Path(work))
