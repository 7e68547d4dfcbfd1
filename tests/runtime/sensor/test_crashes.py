"""Kills at random moments. SOFTSENSE_CRASHES sets how many; `make endurance` asks for 100."""

import itertools
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from kit.sensors import driven
from kit.services import Services

CRASHES = int(os.environ.get("SOFTSENSE_CRASHES", "3"))
NAMES = "a", "b", "c"


def requests_of(seed):
    """Without end. A result is added, and then perhaps corrected or withdrawn."""
    rng, latest = random.Random(seed), -1
    while True:
        times = range(latest + 1, (latest := latest + rng.randint(1, 60)) + 1)
        samples = {k: {"u": rng.gauss(0, 1), "y": rng.gauss(0, 1)} for k in times}
        yield lambda api, samples=samples: api.push(samples)
        id, drawn, value = f"r{latest}", max(latest - rng.randrange(150), 0), rng.gauss(0, 1)
        yield lambda api, given=(drawn, value), id=id: api.lab(*given, id=id)
        if rng.random() < 0.3:
            yield lambda api, id=id: api.delete(f"lab-results/{id}")


def outcome(api):
    state, results = api.read("state"), []
    while page := api.read("lab-results", limit=1000, offset=len(results)):
        results += [(r["id"], r["value"], r["status"], len(r["changes"])) for r in page]
    return state["sample"], state["x"], state["P"], results


@pytest.mark.timeout(120 + 60 * CRASHES)
def test_no_acknowledged_result_is_lost_or_doubled_and_the_end_equals_an_unbroken_run(
    services, tmp_path
):
    state = {"name": "x", "initial_std": 1, "process_std": 1e-4}  # so slow that every result shows
    sensors = [driven(name=name, states=[state], estimator={"window": 200}) for name in NAMES]
    streams = {name: requests_of(name) for name in NAMES}
    unanswered = {name: next(streams[name]) for name in NAMES}
    answered, sequences, rng = (
        dict.fromkeys(NAMES, 0),
        {name: [] for name in NAMES},
        random.Random(0),
    )

    def load(url, name, under_way, most):
        api = services.client(url, name)
        for _ in range(most):
            try:
                reply = unanswered[name](api)  # only what got no answer is sent again
            except httpx.TransportError:
                break
            assert reply.is_success, reply.text
            sequences[name].append(reply.json().get("estimate", reply.json())["sequence"])
            unanswered[name], answered[name] = next(streams[name]), answered[name] + 1
            under_way.set()
        api.close()

    for crash in range(CRASHES + 1):
        (command, url), under_way = services.process(*sensors), threading.Event()
        with ThreadPoolExecutor() as pool:
            loads = [
                pool.submit(load, url, name, under_way, 10**6 if crash < CRASHES else 1)
                for name in NAMES
            ]
            if crash < CRASHES:
                if rng.random() < 0.85:  # else while it is still rerunning its history
                    under_way.wait(60)
                time.sleep(rng.uniform(0, 0.4))
                command.kill()
            for each in loads:
                each.result()

    (tmp_path / "unbroken").mkdir()
    with Services(tmp_path / "unbroken") as unbroken:
        steady = unbroken.start(*sensors).url
        for name in NAMES:
            api = unbroken.client(steady, name)
            for request in itertools.islice(requests_of(name), answered[name]):
                request(api)
            assert outcome(services.client(url, name)) == outcome(api)
            assert (np.diff(sequences[name]) >= 0).all()
    assert sum(answered.values()) > 5 * CRASHES
    print(f"{CRASHES} kills, {sum(answered.values()):,} acknowledged requests")
