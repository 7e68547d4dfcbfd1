"""The service's processor time for a live sample of 20 tags: a fitted sensor, when it is new and
when it is old, beside a regression of 60 terms."""

import tempfile
from itertools import count
from pathlib import Path

import numpy as np
import psutil

from kit.recordings import answer, lag, now_and_then, wander, write_table
from kit.sensors import at, read_yaml
from kit.services import Services
from measuring import Line, summary, verdict

TAGS, EVERY, OLD, BATCH, ROUNDS = [f"tag_{i}" for i in range(20)], 100, 100_000, 1000, 7


def plant(length):
    """Six causes move all the tags. The quality is curved in eight of them."""
    rng = np.random.default_rng(0)
    causes = np.array([wander(rng, length, 150) for _ in range(6)])
    own = np.array([wander(rng, length, 60) for _ in TAGS])
    tags = 50 + rng.normal(size=(len(TAGS), 6)) @ causes + 0.4 * own
    truth = np.exp(0.1 * lag(rng.choice([-1, 1], 8) @ (tags[:8] - 50), 20) / 2)
    return tags, now_and_then(rng, truth, EVERY, 0.02)


def regression():
    terms = [
        {"from": t, "initial_std": 0.1, "time_constants": n} for t in TAGS for n in (5, 20, 60)
    ]
    return {
        "sample_time": 1,
        "inputs": [{"name": tag, "nominal": 50} for tag in TAGS],
        "measurements": [{"name": "lab", "std": 0.02, "lab": True}],
        "model": {"type": "regression", "terms": terms},
        "disturbances": [{"name": "bias", "acts_on": "lab", "initial_std": 1, "process_std": 1e-3}],
    }


def main(folder):
    tags, lab = plant(OLD + 30_000 + ROUNDS * BATCH)
    past = dict(zip(TAGS, tags[:, :30_000], strict=True))
    data = write_table(folder / "past.csv", time=range(30_000), **past, lab=lab[:30_000])
    answer(
        "identify", data, "--inputs", "all", "--lab-measurements", "lab", "--out", folder / "f.yaml"
    )
    fitted, (tags, lab) = read_yaml(folder / "f.yaml"), (tags[:, 30_000:], lab[30_000:])
    sensors = {"regression": regression(), "new": fitted, "old": fitted}
    print(f"The fitted sensor reads {len(fitted['inputs'])} of the tags.")

    def values(name, k):
        return {s["name"]: tags[TAGS.index(s["name"]), k] for s in sensors[name]["inputs"]}

    def results(api, rows):
        for k in rows:
            if lab[k] == lab[k]:
                api.lab(k, lab[k]).raise_for_status()

    with Services(folder) as services:
        command, url = services.process(*(each | {"name": name} for name, each in sensors.items()))
        apis = {name: services.client(url, name) for name in sensors}
        for rows in (range(first, first + EVERY) for first in range(0, OLD, EVERY)):
            apis["old"].push({k: values("old", k) for k in rows}).raise_for_status()
            results(apis["old"], rows)
        line, process, micros = (
            Line(url),
            psutil.Process(command.process.pid),
            {n: [] for n in apis},
        )
        for _, first in zip(range(ROUNDS), count(OLD, BATCH), strict=False):
            for name, api in apis.items():
                began = sum(process.cpu_times()[:2])
                for k in range(first, first + BATCH):
                    body = {
                        "time": at(k),
                        "values": {n: float(v) for n, v in values(name, k).items()},
                    }
                    line.ask(f"/v1/sensors/{name}/samples", body)
                    results(api, [k])
                micros[name].append(1e6 * (sum(process.cpu_times()[:2]) - began) / BATCH)
    for name, each in micros.items():
        print(f"{name:10} {summary(each)} us")
    print(
        "new over the regression:", verdict(np.divide(micros["new"], micros["regression"]), 2, True)
    )
    print("old over new:", summary(np.divide(micros["old"], micros["new"])))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        main(Path(work))
