"""Kills at random moments. SOFTSENSE_CRASHES sets how many; `make endurance` asks for 1,000."""

import hashlib
import itertools
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from kit import dryer
from kit.sensors import driven
from kit.services import Services, eventually
from softsense.common.times import LAST_TIME
from softsense.store.opening import snapshot
from softsense.store.stored_sensor import stored_sensor

CRASHES = int(os.environ.get("SOFTSENSE_CRASHES", "3"))
NAMES = "short", "long", "fitted"  # the second's window is long enough for a quick start


def requests_of(name, fitted):
    """Without end. A result is added, and then perhaps withdrawn."""
    rng, latest, step, (most, late) = random.Random(name), -1, 1, (60, 150)
    if name == "long":
        most, late = 600, 3500
    if name == "fitted":
        (tags, _, truth), step = dryer.simulate(2, 5000), dryer.STEP
        tags = {signal["name"]: tags[signal["name"]].tolist() for signal in fitted["inputs"]}

    def sample(k):
        if name == "fitted":
            return {tag: values[k % 5000] for tag, values in tags.items()}
        return {"u": rng.gauss(0, 1), "y": rng.gauss(0, 1)}

    while True:
        times = range(latest + 1, (latest := latest + rng.randint(1, most)) + 1)
        samples = {step * k: sample(k) for k in times}
        yield lambda api, samples=samples: api.push(samples)
        id, drawn = f"r{latest}", max(latest - rng.randrange(late), 0)
        value = rng.gauss(truth[drawn % 5000], 0.05) if name == "fitted" else rng.gauss(0, 1)
        yield lambda api, given=(step * drawn, value), id=id: api.lab(*given, id=id)
        if rng.random() < 0.3:
            yield lambda api, id=id: api.delete(f"lab-results/{id}")


def history_of(services, name):
    """A digest of each stored sample, with the estimate that went out for it."""
    digest = hashlib.sha256()
    with snapshot(str(services.store)) as database:
        for own in stored_sensor(database, name).published.stretches(0, LAST_TIME):
            digest.update(
                np.column_stack([own.rows.times, own.readings, own.rows.values]).tobytes()
            )
    return digest.hexdigest()


def outcome(api):
    state, results = api.read("state"), []
    while page := api.read("lab-results", limit=1000, offset=len(results)):
        results += [(r["id"], r["value"], r["status"], len(r["changes"])) for r in page]
    return state["sample"], state["x"], state["P"], results


@pytest.mark.timeout(600 + 60 * CRASHES)
def test_no_acknowledged_result_is_lost_or_doubled_and_the_end_equals_an_unbroken_run(
    services, tmp_path, dryer_sensor
):
    state = {"name": "x", "initial_std": 1, "process_std": 1e-4}  # so slow that every result shows
    sensors = [
        driven(name="short", states=[state], estimator={"window": 200}),
        driven(name="long", states=[state], estimator={"window": 4000}),
        dryer_sensor
        | {"name": "fitted", "estimator": dryer_sensor["estimator"] | {"window": "1h"}},
    ]
    streams = {name: requests_of(name, dryer_sensor) for name in NAMES}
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
            under_way[name].set()
        api.close()

    for crash in range(CRASHES + 1):
        command, url = services.process(*sensors)
        under_way = {name: threading.Event() for name in NAMES}
        with ThreadPoolExecutor() as pool:
            loads = [
                pool.submit(load, url, name, under_way, 10**6 if crash < CRASHES else 1)
                for name in NAMES
            ]
            if crash < CRASHES:
                if rng.random() < 0.85:  # else while it is still rerunning its history
                    under_way[rng.choice(NAMES)].wait(60)
                    eventually(lambda least=10 * crash + 10: sum(answered.values()) > least, 120)
                time.sleep(rng.uniform(0, 0.4))
                command.kill()
            for each in loads:
                each.result()

    (tmp_path / "unbroken").mkdir()
    with Services(tmp_path / "unbroken") as unbroken:
        steady = unbroken.start(*sensors).url
        for name in NAMES:
            api = unbroken.client(steady, name)
            for request in itertools.islice(requests_of(name, dryer_sensor), answered[name]):
                request(api)
            assert outcome(services.client(url, name)) == outcome(api)
            assert history_of(services, name) == history_of(unbroken, name)
            assert (np.diff(sequences[name]) >= 0).all()
    assert sum(answered.values()) > 5 * CRASHES
    assert min(answered.values()) > CRASHES // 4
    blocks = services.sql("select count(*) from sample_blocks")[0][0]
    assert blocks >= CRASHES // 10
    print(f"{CRASHES:,} kills, {blocks:,} blocks packed; requests answered: {answered}")
