import asyncio
from collections import Counter

import numpy as np
import pytest

from kit.polled import await_quality, polled
from kit.sensors import walk, write
from kit.services import Services, eventually, free_port, on_postgres
from softsense.api.routes import estimates
from softsense.runtime.cluster.assignment import ABLE, FAILED_BEFORE, FAILING, plan
from softsense.store.membership import Instance, Offer, View

NAMES = frozenset("abcdefg")


def instance(id, sensors=NAMES, is_standby=False, is_fresh=True, rank=ABLE):
    return Instance(
        id, "", "", dict.fromkeys(sensors, Offer("", [], rank)), 0, is_standby, is_fresh
    )


def planned(owners, *instances):
    return plan(View({each.id: each for each in instances}, owners))


@pytest.mark.parametrize("seed", range(20))
def test_shares_come_out_even_and_then_stand(seed):
    rng = np.random.default_rng(seed)
    instances = [instance(id) for id in range(1, rng.integers(2, 6))]
    owners = {name: int(rng.integers(1, len(instances) + 1)) for name in "abcde"}
    for _ in range(3):
        owners = planned(owners, *instances)
    loads = [Counter(owners.values())[each.id] for each in instances]
    assert (sum(loads), max(loads) - min(loads) <= 1) == (7, True)
    assert planned(owners, *instances) == owners


def test_standby_gets_only_what_no_other_can_have():
    main, standby = instance(1, "abc"), instance(2, "abcd", is_standby=True)
    assert planned({}, main, standby) == {"a": 1, "b": 1, "c": 1, "d": 2}
    assert planned({}, instance(1, "abc", is_fresh=False), standby) == dict.fromkeys("abcd", 2)


@pytest.mark.parametrize(
    ("own", "other", "owner"),
    [(FAILING, FAILED_BEFORE, 2), (FAILING, FAILING, 1), (ABLE, FAILED_BEFORE, 1)],
)
def test_sensors_leave_a_failing_owner_and_never_a_sound_one_for_a_doubtful(own, other, owner):
    found = planned(dict.fromkeys(NAMES, 1), instance(1, rank=own), instance(2, rank=other))
    assert found == dict.fromkeys(NAMES, owner)


@pytest.fixture
def others(tmp_path, store):
    """A second instance, with a folder of its own."""
    (tmp_path / "other").mkdir()
    with Services(tmp_path / "other", store) as started:
        yield started


def problems(api):
    return {problem["code"] for problem in api.status()["problems"]}


@on_postgres
def test_reload_reaches_every_instance_and_unlike_files_are_named(services, others):
    api, other = services.start(walk()), others.start(walk())
    api.push({0: {"y": 4}})
    halved = walk(model={"type": "discrete", "A": [[1]], "C": [[2], [1]]})
    write(services.folder, halved)
    api.post(f"{api.url}/v1/reload")
    eventually(lambda: problems(other) == {"files_differ"})
    write(others.folder, halved)
    api.post(f"{api.url}/v1/reload")
    eventually(lambda: not problems(other))
    services.stop()
    assert other.read("state")["x"] == pytest.approx([2 * 4 / (4 + 1)])


@on_postgres
def test_tag_has_one_writer_among_all_instances(dcs, services, others):
    await_quality(services.start(polled(dcs.endpoint)), "good", dcs)
    halved = {"type": "discrete", "A": [[1]], "B": [[1]], "C": [[2], [1]]}
    rival = others.start(polled(dcs.endpoint, name="rival", model=halved))
    eventually(lambda: "write_refused" in problems(rival) and rival.status()["sample"])
    assert {round(value, 1) for name, value in dcs.writes if name == "X"} == {5.0}
    services.stop()
    eventually(lambda: dcs.get("X") == pytest.approx(2.5, abs=0.01))


@on_postgres
@pytest.mark.parametrize("lack", ["shadow", "no_plant"])
def test_owner_that_cannot_serve_the_plant_gives_way(dcs, services, others, monkeypatch, lack):
    monkeypatch.setattr("softsense.runtime.cluster.assignment._FAILING_AFTER_SECONDS", 1)
    endpoint = dcs.endpoint if lack == "shadow" else f"opc.tcp://127.0.0.1:{free_port()}"
    first = services.start(polled(endpoint), shadow=lack == "shadow")
    second = others.start(polled(dcs.endpoint))
    assert await_quality(first, "good", dcs)["instance"] == second.url


@on_postgres
def test_slow_answer_and_redirect_come_back_through_the_instance_asked(
    services, others, monkeypatch
):
    services.start(walk())
    other, pushing = others.start(walk()), estimates.push_samples

    async def slowly(*arguments):
        await asyncio.sleep(1)
        return await pushing(*arguments)

    monkeypatch.setattr(estimates, "push_samples", slowly)
    monkeypatch.setattr("softsense.api.guards.PATIENCE_SECONDS", 0.5)
    assert other.push({0: {"y": 2}}).json()["signals"]["x"]["value"] == pytest.approx(1)
    assert other.get(f"{other.url}/v1/sensors/walk/").headers["location"] == "/v1/sensors/walk"


@on_postgres
def test_write_that_hangs_ends_the_lease_and_is_refused(services, monkeypatch):
    api = services.start(walk())
    api.push({0: {"y": 2}})
    monkeypatch.setattr("softsense.store.writer._STALLED_SECONDS", 1)
    services.sql(
        "create function hang() returns trigger language plpgsql as "
        "'begin perform pg_sleep(600); return new; end'; "
        "create trigger hang before insert on lab_results "
        "for each row when (new.value = 9) execute function hang()"
    )
    assert api.lab(0, 9).status_code == 503
    eventually(lambda: api.lab(0, 4).is_success)
    assert api.read("state")["x"] == pytest.approx([2])
