import numpy as np
import pytest

from kit.dcs import tag
from kit.polled import await_quality, polled
from kit.recordings import answer, invoke
from kit.sensors import at, driven, read_yaml, walk, write
from kit.services import Services, eventually, free_port, on_both_stores, on_postgres
from softsense.opcua.session import Session


def rival(base=walk, **changes):
    states = [{"name": "x", "initial_std": 1, "process_std": 0.1}]
    return base(name="rival", challenges="walk", states=states) | changes


def live_a_little(api, first, rng, with_input=False):
    """Samples, with results that are late, early, corrected and withdrawn."""
    for k in range(first, first + 40, 5):
        more = {"u": 0.1} if with_input else {}
        assert api.push({k + i: {"y": rng.normal()} | more for i in range(5)}).is_success
        assert api.lab(k + 1, rng.normal(), id=str(k)).is_success
    api.lab(first + 42, 1)
    api.put(
        f"lab-results/{first + 35}",
        json={"measurement": "lab", "value": 4, "sampled_at": at(first + 33)},
    )
    api.delete(f"lab-results/{first + 30}")
    api.post("health/reset")


def alone(folder, sensor, *stretches):
    """The state of the same sensor, given the same data by itself."""
    (folder / "alone").mkdir()
    with Services(folder / "alone") as services:
        api, rng = (
            services.start({k: v for k, v in sensor.items() if k != "challenges"}),
            np.random.default_rng(0),
        )
        for first, with_input in stretches:
            live_a_little(api, first, rng, with_input)
        return state_of(api)


def state_of(api):
    state = api.read("state")
    return state["time"], state["x"], state["P"], api.read("health")["measurements"]["lab"]["count"]


@on_both_stores
@pytest.mark.parametrize("window", [1000, 3])
def test_challenger_is_exactly_the_sensor_that_had_all_the_data_itself(services, tmp_path, window):
    """It joins late, and is restarted. With a short window, it reruns for a result behind that."""
    api, rng = services.start(walk(), paths=[tmp_path]), np.random.default_rng(0)
    live_a_little(api, 0, rng)
    write(tmp_path, rival(estimator={"window": window}))
    assert api.reload()["added"] == ["rival"]
    other = services.client(api.url, "rival")
    other.read("estimate")
    live_a_little(api, 40, rng)
    expected = alone(tmp_path, rival(), (0, False), (40, False))
    assert state_of(other) == expected != state_of(api)
    assert other.read("lab-results") == api.read("lab-results")
    api = services.start(walk(), rival(estimator={"window": window}))
    assert state_of(services.client(api.url, "rival")) == expected


def test_challenger_takes_no_changes_of_its_own(services):
    api = services.start(rival(), walk())
    for response in (api.push({0: {"y": 1}}), api.lab(0, 1), api.post("health/reset")):
        assert (response.status_code, "gets all that walk gets" in response.text) == (409, True)


def test_challengers_own_input_is_stored_by_the_champion_and_it_starts_where_that_does(
    services, tmp_path
):
    api = services.start(walk(), rival(driven))
    other, rng = services.client(api.url, "rival"), np.random.default_rng(0)
    api.push({k: {"y": 50} for k in range(-9, 0)})
    api.lab(-3, 50)
    assert other.get("estimate").status_code == 503
    live_a_little(api, 0, rng, with_input=True)
    expected = alone(tmp_path, rival(driven), (0, True))
    assert state_of(other)[:3] == expected[:3]
    api = services.start(rival(driven), walk())
    assert state_of(api)[:3] == expected[:3]


def test_challenger_that_is_set_free_keeps_the_history_that_it_ran_on(services):
    api, rng = services.start(walk()), np.random.default_rng(0)
    live_a_little(api, 0, rng)
    api = services.start(walk(), rival())
    other = services.client(api.url, "rival")
    other.read("estimate")
    live_a_little(api, 40, rng)
    expected, results = state_of(other), api.read("lab-results")
    for _ in range(2):
        free = services.start(rival(challenges=None))
        assert (state_of(free), free.read("lab-results")) == (expected, results)


@on_both_stores
@pytest.mark.parametrize("form", ["measurement_update", "predictive"])
def test_comparison_has_a_backtests_scores_on_the_results_that_all_have_seen(
    services, tmp_path, form
):
    api, rng = (
        services.start(walk(estimator={"form": form}), paths=[tmp_path]),
        np.random.default_rng(0),
    )
    for k in range(0, 300, 5):
        if k == 100:
            write(tmp_path, rival())
            api.reload()
            assert api.read("comparison")["sensors"]["rival"]["lab"]["lab"]["count"] == 0
        api.push({k + i: {"y": rng.normal()} for i in range(5)})
        api.lab(k + 2, 0.1 * rng.normal())
    found = api.read("comparison")
    assert found == services.client(api.url, "rival").read("comparison")
    files = tmp_path / "data.csv", tmp_path / "lab.csv"
    answer("export", "rival", "--store", services.store, "--out", files[0], "--lab-out", files[1])
    both = answer(
        "backtest",
        tmp_path / "rival.yaml",
        files[0],
        "--lab",
        files[1],
        "--score-from",
        at(100),
        "--against",
        tmp_path / "walk.yaml",
    )
    for name, scores in (("rival", both), ("walk", both["against"])):
        for key in ("count", "rmse", "bias", "coverage_95", "rmse_hold_last"):
            assert found["sensors"][name]["lab"]["lab"][key] == pytest.approx(
                scores["lab"]["lab"][key]
            )
    assert found["sensors"]["rival"]["lab"]["lab"]["count"] == 40
    assert found["sensors"]["rival"]["verdicts"]["lab"]["finding"] == "better"
    assert (
        api.read("comparison", **{"from": at(250)})["sensors"]["walk"]["lab"]["lab"]["count"] == 10
    )


def test_polled_challenger_causes_no_second_read_and_no_write(services, dcs, monkeypatch):
    asked, read = [], Session.read

    async def noting(self, tags):
        if tags:  # the keep-alive reads the server's state alone
            asked.append([each.identifier for each in tags])
        return await read(self, tags)

    monkeypatch.setattr(Session, "read", noting)
    challenger = polled(dcs.endpoint, name="rival", challenges="walk")
    challenger["measurements"][0]["name"] = "same_tag"
    challenger["model"] = challenger["model"] | {"C": [[2], [1]]}
    api = services.start(polled(dcs.endpoint), challenger)
    other = services.client(api.url, "rival")
    await_quality(other, "good")
    eventually(lambda: len(dcs.writes) > 30)
    assert other.read("estimate")["signals"]["x"]["value"] == pytest.approx(2.5, abs=0.01)
    assert {round(value) for name, value in dcs.writes if name == "X"} == {5}
    beats = [value for name, value in dcs.writes if name == "H"]
    assert ({*np.diff(beats).tolist()}, {tuple(tags) for tags in asked}) == ({1}, {("U", "Y")})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"challenges": "wlak"},
            "is not among the sensors. Run both files, or correct the name. Did you mean walk?",
        ),
        ({"sample_time": "200ms"}, "Make it for sample_time: 100ms"),
        ({"opcua": {"endpoint": "opc.tcp://127.0.0.1:2"}}, "has another opcua.endpoint"),
        ({"inputs": [{"name": "u", "tag": tag("Z")}]}, "reads u from another tag"),
        ({"opcua": None, "inputs": [{"name": "v"}]}, "Give v its tag"),
        (
            {
                "measurements": [
                    {"name": "y", "std": 1, "tag": tag("Y")},
                    {"name": "q", "std": 1, "lab": True},
                ]
            },
            "gets no results of q",
        ),
    ],
)
def test_challenger_that_cannot_share_the_champions_data_is_refused(tmp_path, changes, message):
    endpoint = "opc.tcp://127.0.0.1:1"
    write(tmp_path, polled(endpoint))
    write(tmp_path, polled(endpoint, name="rival", challenges="walk") | changes)
    result = invoke("run", tmp_path, "--store", tmp_path / "absent" / "journal.db")
    assert (result.exit_code, message in result.stderr) == (1, True), result.stderr


def test_promotion_swaps_the_models_and_doing_it_again_goes_back(services, tmp_path):
    api, rng = services.start(walk(), rival(driven)), np.random.default_rng(0)
    other, files = services.client(api.url, "rival"), sorted(tmp_path.glob("*.yaml"))
    live_a_little(api, 0, rng, with_input=True)
    before, texts = (state_of(api), state_of(other)), [*map(read_yaml, files)]
    assert answer("promote", files[0], "--service", api.url)["reloaded"]
    assert (state_of(other), state_of(api)) == before
    assert api.read("comparison")["sensors"]["walk"]["lab"]["lab"]["count"] == 0
    answer("promote", files[0], "--service", api.url)
    assert ((state_of(api), state_of(other)), [*map(read_yaml, files)]) == (before, texts)
    assert [version["model_changed"] for version in api.read("versions")] == [False, True, True]


def test_promotion_that_was_cut_short_is_finished_by_running_it_again(tmp_path, monkeypatch):
    champion, challenger = write(tmp_path, walk()), write(tmp_path, rival())
    command, replace = (
        ("promote", challenger, "--service", f"http://127.0.0.1:{free_port()}"),
        type(tmp_path).replace,
    )

    def failing(self, target):
        if target == challenger:
            raise OSError(28, "No space left on device")
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "replace", failing)
        assert "run this again" in invoke(*command).stderr
    done = answer(*command)
    assert (done["reloaded"], "next reload or start" in done["notes"][0]) == (False, True)
    assert [read_yaml(path)["states"] for path in (champion, challenger)] == [
        rival()["states"],
        walk()["states"],
    ]
    assert sorted(tmp_path.iterdir()) == [challenger, champion]


@pytest.mark.parametrize(
    ("own", "theirs", "lost"),
    [
        ({}, {"write": None}, "states[1].write"),
        ({"write_limits": [0, 1]}, {}, "write_limits on"),
        ({"write_max_step": 1}, {}, "write_max_step on"),
    ],
)
def test_promotion_that_would_lose_a_tag_or_its_guard_changes_nothing(tmp_path, own, theirs, lost):
    endpoint = "opc.tcp://127.0.0.1:1"
    files = (
        write(tmp_path, polled(endpoint, state=own)),
        write(tmp_path, polled(endpoint, state=theirs, name="rival", challenges="walk")),
    )
    before = [file.read_text() for file in files]
    result = invoke("promote", files[1], "--service", f"http://127.0.0.1:{free_port()}")
    assert (result.exit_code, lost in result.stderr) == (1, True)
    assert [file.read_text() for file in files] == before


@on_postgres
def test_challenger_goes_with_its_champion_to_another_instance(services):
    first, _ = services.process(walk(), rival())
    _, url = services.process(walk(), rival(), options=["--standby"])
    api, other = services.client(url, "walk"), services.client(url, "rival")
    api.push({0: {"y": 2}})
    assert other.read("estimate")["signals"]["x"]["value"] == 1
    first.kill()
    eventually(lambda: api.push({1: {"y": 1}}).is_success)
    assert (other.read("estimate")["time"], other.status()["instance"]) == (at(1), url)


def test_retention_trims_a_challengers_estimates_and_it_keeps_what_it_learned(services):
    keys = {"estimator": {"window": 10}, "retention": 50}
    sensors = walk(**keys), rival(states=[{"name": "x", "initial_std": 1}], **keys)
    api = services.start(*sensors)
    services.client(api.url, "rival").get("estimate")
    for first in range(0, 4000, 500):
        api.push({k: {"y": k} for k in range(first, first + 500)})
    eventually(lambda: services.stored_samples() < 3000)
    assert services.start(*sensors[::-1]).read("state")["x"] == pytest.approx(
        [sum(range(4000)) / 4001]
    )
