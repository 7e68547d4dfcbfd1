"""One service as a process: a long replay, a request's latency, and the time to start."""

import itertools
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
from numpy.testing import assert_allclose

from kit.sensors import at
from kit.services import Services, eventually, free_port
from measuring import Line, RandomPlant, race, summary, verdict

DAY = 86_400
DEPENDENCIES = (
    "asyncua, cryptography, fastapi, filelock, httpx, numba, numpy, orjson, prometheus_client, "
    "pydantic, ruamel.yaml, scipy.linalg, scipy.optimize, sqlalchemy, typer, uvicorn"
)
EMPTY_ROUTE = """
import sys, fastapi, uvicorn
app = fastapi.FastAPI()
@app.get("/")
async def empty():
    return {}
uvicorn.run(app, port=int(sys.argv[1]), http="h11", log_level="error", access_log=False)
"""
PLANT, IDS = RandomPlant(12, 5, 3), itertools.count()


def filled(services, count):
    """A service whose sensor `long` has so many samples, all in its window."""
    u, y = PLANT.simulate(count + 1)
    y[:, -1] = np.nan
    command, url = services.process(PLANT.sensor("long", count + 1), PLANT.sensor("other", 100))
    api, rows = services.client(url, "long"), PLANT.samples(u, y)
    services.client(url, "other").push({0: rows[0]}).raise_for_status()
    for first in range(0, count + 1, 2000):
        api.push(dict(enumerate(rows[first : first + 2000], first))).raise_for_status()
    return command, api, u, y


def post_oldest(api):
    """Ten of these weigh as much as one reading."""
    body = {"measurement": "lab", "value": 1, "sampled_at": at(0), "id": f"r{next(IDS)}"}
    return json.loads(Line(api.url).ask("/v1/sensors/long/lab-results", body | {"std": 10**0.5}))


def replay(api, u, y):
    y[0, -1] = 1
    usual, tuned = PLANT.in_statsmodels(y, u), PLANT.in_statsmodels(y, u, True, True)
    runners = {"ours": lambda: post_oldest(api), "usual": usual.filter, "tuned": tuned.filter}
    seconds, answers = race(runners, rounds=10)
    assert answers["ours"]["replayed_samples"] == DAY + 1
    revised = api.read("history", view="revised", to=at(9), **{"from": at(0)})["signals"]["x0"]
    assert_allclose(revised["value"], answers["usual"].filtered_state[0, :10], atol=1e-9)
    assert_allclose(api.read("state")["x"], answers["usual"].filtered_state[:, -1], atol=1e-9)
    ours, usual, tuned = (1e3 * each for each in seconds.values())
    print(
        f"A lab result {DAY:,} samples old, over HTTP: {summary(ours)} ms; statsmodels "
        f"{summary(usual)} ms, and tuned {summary(tuned)} ms\n"
        f"    times as fast: {verdict(usual / ours, 10)}; as tuned: {summary(tuned / ours)}"
    )


def latency(services, api):
    port, path = free_port(), "/v1/sensors/long/estimate"
    empty = subprocess.Popen([sys.executable, "-c", EMPTY_ROUTE, str(port)])
    services.callback(empty.kill)

    def connect():
        with suppress(OSError):
            return Line(f"http://127.0.0.1:{port}")

    theirs, ours = eventually(connect), Line(api.url)
    pairs = [(ours.latency(path), theirs.latency("/")) for _ in range(5000)]
    own, least = 1e3 * np.median(pairs, axis=0)
    print(
        f"GET estimate: median {own:.3f} ms; an empty FastAPI route {least:.3f} ms; "
        f"ratio {verdict(own / least, 2, at_most=True)}"
    )
    found = []
    replaying = threading.Thread(target=lambda: [post_oldest(api) for _ in range(100)])
    replaying.start()
    while replaying.is_alive():
        found.append(ours.latency(path))
        time.sleep(0.002)
    print(f"    during replays, 99th percentile: {1e3 * np.percentile(found, 99):.2f} ms")


def start(services):
    def first_estimate():
        port, sensor = free_port(), services.folder / "other.yaml"
        command = services.command("run", sensor, "--port", port, "--store", f"{port}.db")
        api = services.client(f"http://127.0.0.1:{port}", "other")

        def answer():
            with suppress(httpx.ConnectError):
                return api.push({0: {"y0": 1}}).is_success

        eventually(answer)
        command.kill()

    imports = [sys.executable, "-c", f"import os, {DEPENDENCIES}; os._exit(0)"]
    seconds, _ = race(
        {"ours": first_estimate, "theirs": lambda: subprocess.run(imports, check=True)}
    )
    ours, theirs = seconds.values()
    print(
        f"Start to first estimate: {summary(ours)} s; importing the dependencies "
        f"{summary(theirs)} s; ratio {verdict(ours / theirs, 2, True)}"
    )


def growth(command, api, count):
    seconds, _ = race({"replay": lambda: post_oldest(api)})
    megabytes = psutil.Process(command.process.pid).memory_info().rss / 1e6
    print(
        f"A window of {count:,}: replay {summary(1e3 * seconds['replay'])} ms; {megabytes:.0f} MB"
    )


for count in (DAY, 10 * DAY):
    with tempfile.TemporaryDirectory() as folder, Services(Path(folder)) as services:
        command, api, u, y = filled(services, count)
        if count == DAY:
            replay(api, u, y)
            latency(services, api)
            start(services)
        growth(command, api, count)
