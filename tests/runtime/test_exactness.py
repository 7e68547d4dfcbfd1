import contextlib
import threading

import httpx
import numpy as np
import pytest

from kit.histories import History
from kit.sensors import walk
from kit.services import eventually

NUMBERS = ("sample", "x", "P", "w", "x_next", "P_next", "u", "quality", "reasons", "model_id")


def test_state_equals_the_dense_oracle_before_and_after_kills(services):
    forms = ("measurement_update", "predictive")
    histories = [History(seed, forms[seed % 2]) for seed in range(14)]
    before = {}
    for _ in range(4):
        process, url = services.process(*(history.sensor for history in histories))
        for history in histories:
            api = services.client(url, history.sensor["name"])
            history.check(api)
            if history in before:
                after = api.read("state")
                assert [after[key] for key in NUMBERS] == [before[history][key] for key in NUMBERS]
                assert after["sequence"] > before[history]["sequence"]
            for _ in range(10):
                history.act(api)
                history.check(api)
            if history.latest >= 0:
                before[history] = api.read("state")
        process.kill()
    statuses = {status for history in histories for status in history.statuses}
    assert statuses == {"applied", "pending", "too_old", "withdrawn"}


@pytest.mark.slow
def test_kill_in_mid_flow_loses_nothing_acknowledged(services):
    """A constant seen n times with unit noise has the mean sum / (n + 1)."""
    sensor = walk(states=[{"name": "x", "initial_std": 1}])
    values = np.random.default_rng(0).normal(size=100_000)
    done = []

    def send(api, step):
        k = step // 2
        return api.lab(k, values[step]) if step % 2 else api.push({k: {"y": values[step]}})

    def flow(api):
        with contextlib.suppress(httpx.TransportError):
            while send(api, len(done)).is_success:
                done.append(None)

    for round in range(1, 4):
        process, url = services.process(sensor)
        api = services.client(url, "walk")
        if done:
            count = len(done)
            taken = api.read("state")["sample"] + 1 + len(api.read("lab-results", limit=1000))
            assert taken in (count, count + 1)
            send(api, count).raise_for_status()  # the one that was cut off, again
            done.append(None)
            assert api.read("state")["x"][0] == pytest.approx(
                values[: count + 1].sum() / (count + 2)
            )
        thread = threading.Thread(target=flow, args=[api])
        thread.start()
        eventually(lambda round=round: len(done) > 60 * round)
        process.kill()
        thread.join()
