import csv
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from kit.engine import scalar_filter
from kit.recordings import answer, invoke, read_table, write_table
from kit.sensors import ROOT, at, driven, walk, write
from kit.services import eventually, on_both_stores, on_postgres
from softsense.store.sample_log import SampleLog


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def exported(services, name="walk", *more):
    """Its data file, and the arguments that name its lab file."""
    data, lab = services.folder / "out.csv", services.folder / "out_lab.csv"
    answer("export", name, "--store", services.store, "--out", data, "--lab-out", lab, *more)
    return data, "--lab", lab


def backtested(folder, sensor, *files):
    scores = answer("backtest", sensor, *files, "--out", folder / "rows.csv")
    return scores | {"notes": None}, rows_of(folder / "rows.csv")


def walk_history(folder, seconds, name="data"):
    return write_table(folder / f"{name}.csv", time=[at(k) for k in seconds], y=[*seconds])


def lab_file(folder, *results):
    drawn, values, reported = zip(*results, strict=True)
    times = {"sampled_at": [*map(at, drawn)], "reported_at": [*map(at, reported)]}
    return "--lab", write_table(folder / "lab.csv", **times, lab=values)


@on_both_stores
def test_export_of_an_import_backtests_alike_and_a_warm_start_is_where_that_ends(services, mixer):
    lines = (mixer / "aged.csv").read_text("utf-8").splitlines()
    lines[700] = lines[700].partition(",")[0] + ",,,"
    (mixer / "aged.csv").write_text("\n".join(lines[:300] + lines[340:]), "utf-8")
    sensor, files = mixer / "mixer.yaml", (mixer / "aged.csv", "--lab", mixer / "aged_lab.csv")
    done = answer("import", sensor, *files, "--store", services.store)
    assert (done["samples"], done["lab_results"]) == (2360, 119)
    original = backtested(mixer, sensor, *files)
    assert backtested(mixer, sensor, *exported(services, "mixer")) == original

    assert services.sql("select count(*) from checkpoints")[0][0] > 0
    for _ in range(2):  # from the import's checkpoints, and then from the samples alone
        api = services.start(sensor)
        estimate, last = api.read("estimate"), original[1][-1]
        assert estimate["time"] == last["time"]
        found = estimate["signals"]["lab"]
        assert (found["value"], found["std"]) == (float(last["lab"]), float(last["lab_std"]))
        services.stop()
        services.sql("delete from checkpoints")


@on_both_stores
def test_export_of_a_running_sensor_backtests_to_what_it_published(services):
    """The samples are years old, so only the order of arrival tells when a result was known."""
    sensor = driven(estimator={"window": 20})
    sensor["measurements"][1]["gate"] = 5
    api, rng = services.start(sensor), np.random.default_rng(0)
    for k in range(0, 60, 4):
        api.push(
            {k + i: {"u": rng.normal(), "y": None if i == 2 else rng.normal()} for i in range(4)}
        )
        api.lab(k, rng.normal(), id=f"=SUM({k});+é")
    api.lab(50, 1.5, id="twin", std=0.2)
    api.lab(50, 1.5, id="other twin", std=0.2)
    api.lab(52, 80, overrule_gate=True)
    api.lab(1, 3, id="late")
    api.delete(f"lab-results/{api.lab(53, 2).json()['id']}")
    api.push({k: {"u": 0, "y": 0} for k in range(60, 64)})

    files = exported(services)
    assert ",'=SUM(0);'+é," in files[2].read_text("utf-8")
    rows = backtested(services.folder, services.folder / "walk.yaml", *files)[1]
    published = api.read("history", **{"from": at(0)})["signals"]["x"]["value"]
    assert [float(row["x"]) for row in rows] == pytest.approx(published, abs=1e-12)

    def results():
        keys = "id", "value", "std", "overrule_gate", "status"
        return [[r[k] for k in keys] for r in api.read("lab-results") if r["status"] != "withdrawn"]

    before, services.store = results(), services.folder / "another.db"
    answer("import", services.folder / "walk.yaml", *files, "--store", services.store)
    api = services.start(sensor)
    assert results() == before


@on_both_stores
def test_import_fills_in_around_the_journal_and_overwrites_nothing(services, tmp_path):
    api = services.start(walk())
    api.push({k: {"y": -1} for k in (4, 5, 8)})
    api.lab(4, 7, id="corrected")
    api.put("lab-results/corrected", json={"measurement": "lab", "value": 6, "sampled_at": at(5)})
    api.delete(f"lab-results/{api.lab(8, 9).json()['id']}")
    services.stop()
    files = walk_history(tmp_path, range(12)), *lab_file(tmp_path, (1, 2, 3), (4, 7, 6), (8, 9, 9))
    command = "import", tmp_path / "walk.yaml", *files, "--store", services.store
    counts = "samples", "lab_results", "samples_passed_over", "lab_results_passed_over"
    assert [[done[key] for key in counts] for done in (answer(*command), answer(*command))] == [
        [9, 1, 3, 2],
        [0, 0, 12, 3],
    ]
    readings = {k: [-1 if k in (4, 5, 8) else k] for k in range(12)}
    readings[1].append(2)
    readings[5].append(6)
    api = services.start(walk())
    state = api.read("state")
    assert (state["x"][0], state["P"][0][0]) == pytest.approx(scalar_filter(readings, 12))
    assert api.lab(1, 2, id="the lab sends it again").status_code == 200


def test_import_of_older_data_is_learned_though_checkpoints_were_made_without_it(
    services, tmp_path
):
    sensor = walk(states=[{"name": "x", "initial_std": 1}], estimator={"window": 10})
    for seconds in (range(100, 2500), range(100)):
        answer(
            "import",
            write(tmp_path, sensor),
            walk_history(tmp_path, seconds),
            "--store",
            services.store,
        )
    assert services.start(sensor).read("state")["x"] == pytest.approx([sum(range(2500)) / 2501])


def test_import_keeps_what_was_learned_from_a_history_that_retention_removed(services, tmp_path):
    sensor = walk(states=[{"name": "x", "initial_std": 1}], estimator={"window": 10}, retention=50)
    api = services.start(sensor)
    api.push({k: {"y": 1} for k in range(2500)})
    eventually(lambda: services.stored_samples() < 2500)
    services.stop()
    done = answer(
        "import",
        tmp_path / "walk.yaml",
        walk_history(tmp_path, range(2501)),
        "--store",
        services.store,
    )
    assert (done["samples"], "Retention has removed" in done["notes"][-1]) == (1, True)
    assert services.start(sensor).read("state")["x"] == pytest.approx([5000 / 2502])


@on_both_stores
def test_import_that_fails_halfway_stores_nothing(services, tmp_path, monkeypatch):
    files = walk_history(tmp_path, range(16_500)), *lab_file(tmp_path, (1, 2, 3))
    write_rows = SampleLog.importing

    def spoilt(self, layout, readings, rows):
        return write_rows(self, layout if len(readings) > 500 else None, readings, rows)

    monkeypatch.setattr(SampleLog, "importing", spoilt)
    result = invoke("import", write(tmp_path, walk()), *files, "--store", services.store)
    assert (result.exit_code, "Nothing was stored" in result.stderr) == (1, True)
    for table in (
        "samples",
        "sample_blocks",
        "lab_results",
        "lab_changes",
        "checkpoints",
        "sensor_versions",
    ):
        assert services.sql(f"select count(*) from {table}") == [(0,)]


@on_both_stores
def test_import_into_a_running_sensor_is_refused(services, tmp_path):
    services.start(walk()).push({0: {"y": 1}})
    result = invoke(
        "import",
        tmp_path / "walk.yaml",
        walk_history(tmp_path, range(5)),
        "--store",
        services.store,
    )
    assert (result.exit_code, "Stop" in result.stderr) == (1, True)
    assert services.sql("select count(*) from samples") == [(1,)]


@on_postgres
def test_new_sensor_is_imported_while_others_run_on_a_shared_journal(services, tmp_path):
    api = services.start(walk(), paths=[tmp_path])
    assert api.push({0: {"y": 1}}).is_success
    new = write(tmp_path, walk(name="new"))
    answer("import", new, walk_history(tmp_path, range(5)), "--store", services.store)
    assert api.reload()["added"] == ["new"]
    assert services.client(api.url, "new").read("estimate")["time"] == at(4)


def test_polled_sensors_history_goes_onto_the_times_at_which_it_polls(services, tmp_path):
    sensor = walk(sample_time="1min", opcua={"endpoint": "opc.tcp://127.0.0.1:1"})
    sensor["measurements"][0]["tag"] = "ns=2;s=Y"
    done = answer(
        "import",
        write(tmp_path, sensor),
        walk_history(tmp_path, range(20, 200, 60)),
        "--store",
        services.store,
    )
    assert "moved 20s earlier" in done["notes"][-1]
    assert [row["time"] for row in rows_of(exported(services)[0])] == [at(0), at(60), at(120)]


@pytest.mark.parametrize(
    ("times", "message"),
    [([0, 1, 2], "plain numbers"), (["2999-01-01T00:00:00Z", "2999-01-01T00:00:01Z"], "future")],
)
def test_history_that_cannot_be_placed_in_time_makes_no_journal(services, tmp_path, times, message):
    data = write_table(tmp_path / "data.csv", time=times, y=[1] * len(times))
    result = invoke("import", write(tmp_path, walk()), data, "--store", services.store)
    assert (result.exit_code, message in result.stderr, services.store.exists()) == (1, True, False)


def test_export_has_every_signal_that_was_ever_read_within_the_span_asked_for(services):
    services.start(walk()).push({k: {"y": k} for k in range(4)})
    api = services.start(driven())
    api.push({k: {"u": 0.1 + 0.2, "y": k} for k in range(4, 8)})
    assert [api.lab(k, k).status_code for k in (5, 6)] == [201, 201]
    data, _, lab = exported(services, "walk", "--from", at(3), "--until", at(6))
    assert data.read_text("utf-8").splitlines() == [
        "time,y,u",
        f"{at(3)},3.0,",
        *(f"{at(k)},{k}.0,0.30000000000000004" for k in (4, 5)),
    ]
    assert [row["value"] for row in rows_of(lab)] == ["5.0"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wlak"], "has no sensor 'wlak'. Did you mean walk?"),
        (["walk", "--from", at(99)], f"has samples from {at(0)} to {at(1)}"),
        (["walk", "--from", at(1), "--until", at(0)], "Swap"),
        (["walk", "--from", "yesterday"], "--from: 'yesterday' is not an ISO 8601 time"),
        (["walk", "--lab-out", "journal.db"], "is one of the files being read"),
        (["walk", "--lab-out", "out.csv"], "is one of the files being read"),
        (["walk", "--store", "absent.db"], "does not exist"),
        (["walk", "--store", "walk.yaml"], "cannot be read: file is not a database"),
    ],
)
def test_export_that_cannot_be_made_says_why_and_writes_nothing(
    services, tmp_path, monkeypatch, arguments, message
):
    services.start(walk()).push({0: {"y": 1}, 1: {"y": 1}})
    monkeypatch.chdir(tmp_path)
    result = invoke("export", "--store", "journal.db", "--out", "out.csv", *arguments)
    assert (result.exit_code, message in result.stderr) == (1, True), result.stderr
    assert not [*tmp_path.glob("*out.csv*"), *tmp_path.glob("absent*")]


@pytest.mark.parametrize(("version", "values"), [(1, 3), (2, 2)])
def test_journal_of_an_earlier_format_is_exported_whole_and_left_as_it_is(
    services, version, values
):
    with closing(sqlite3.connect(services.store)) as connection:
        connection.executescript(
            (ROOT / "tests" / "store" / f"format_{version}.sql").read_text("utf-8")
        )
    before = services.store.read_bytes()
    data, _, lab = exported(services)
    assert (read_table(data)["y"].tolist(), len(rows_of(lab))) == ([3, 6, 9], values)
    page = services.folder / "page.html"
    assert answer("report", "walk", "--store", services.store, "--out", page)["samples"] == 3
    assert services.store.read_bytes() == before


@on_postgres
def test_shared_journal_of_the_last_format_is_exported_before_and_after_its_migration(services):
    services.start(walk()).push({0: {"y": 3}})
    services.stop()
    services.sql(
        "alter table samples drop column reasons; alter table sensors drop column source; "
        "drop table sensor_versions; update softsense_format set version = 3"
    )
    assert rows_of(exported(services)[0]) == [{"time": at(0), "y": "3.0"}]
    assert services.sql("select version from softsense_format") == [(3,)]
    assert services.start(walk()).push({1: {"y": None}}).is_success
    assert len(rows_of(exported(services)[0])) == 2


def test_estimates_are_never_taken_for_readings_or_results(services, tmp_path):
    api = services.start(walk())
    api.push({k: {"y": k} for k in range(30)})
    api.lab(5, 5)
    (tmp_path / "history.csv").write_text(
        api.get("history", params={"format": "csv", "readings": True}).text, "utf-8"
    )
    sensor, (data, _, lab) = tmp_path / "walk.yaml", exported(services)
    backtested(tmp_path, sensor, data)
    for estimates in (tmp_path / "history.csv", tmp_path / "rows.csv"):
        for command in (
            ("backtest", sensor, estimates),
            ("backtest", sensor, data, "--lab", estimates),
            (
                "identify",
                estimates,
                "--inputs",
                "y",
                "--lab-measurements",
                "lab",
                "--lab",
                lab,
                "--out",
                tmp_path / "new.yaml",
            ),
        ):
            result = invoke(*command)
            assert (result.exit_code, "`softsense export` gives" in result.stderr) == (1, True)

    written = write_table(
        tmp_path / "dcs.csv", time=[*map(at, range(30))], y=range(30), lab=range(30)
    )
    done = answer("backtest", sensor, written, "--lab", lab)
    assert done["lab"]["lab"]["count"] == 1
    assert any("passed over for the lab file" in note for note in done["notes"])


def test_services_own_list_of_results_reads_back(services, tmp_path):
    api = services.start(walk())
    api.push({k: {"y": k} for k in range(5)})
    api.lab(1, 4, std=3, id="-a")
    api.delete(f"lab-results/{api.lab(2, 9).json()['id']}")
    (tmp_path / "list.csv").write_bytes(api.get("lab-results", params={"format": "csv"}).content)
    files, services.store = (
        (exported(services)[0], "--lab", tmp_path / "list.csv"),
        tmp_path / "new.db",
    )
    original = api.read("lab-results")[1]
    answer("import", tmp_path / "walk.yaml", *files, "--store", services.store)
    (found,) = services.start(walk()).read("lab-results")
    assert [found[key] for key in ("id", "std", "arrived_at")] == ["-a", 3, original["arrived_at"]]


def test_sensor_that_reads_nothing_but_the_lab_exports_times_that_read_back(services, tmp_path):
    model = {"type": "discrete", "A": [[1]], "C": [[1]]}
    api = services.start(walk(measurements=[{"name": "lab", "std": 1, "lab": True}], model=model))
    api.push({0: {}, 1: {}})
    api.lab(0, 4)
    api.push({2: {}})
    rows = backtested(tmp_path, tmp_path / "walk.yaml", *exported(services))[1]
    assert [float(row["x"]) for row in rows] == pytest.approx([0, 0, 2])


@on_both_stores
@pytest.mark.parametrize("challenges", [None, "walk"])
def test_stored_samples_gain_a_new_input_so_that_its_model_starts_warm(services, challenges):
    folder, rng, store = services.folder, np.random.default_rng(0), ("--store", services.store)
    columns = {"time": [*map(at, range(40))], "u": rng.normal(size=40), "y": rng.normal(size=40)}
    data, old = write_table(folder / "data.csv", **columns), write(folder, walk())
    answer("import", old, data, *store)
    before = rows_of(exported(services)[0])

    new = driven(name="rival", challenges="walk") if challenges else driven()
    done = answer("import", write(folder, new), data, *store)
    assert (done["samples"], done["filled"]) == (0, {"u": 40})
    assert answer("import", write(folder, new), data, *store)["filled"] == {}
    after = rows_of(exported(services)[0])
    assert [float(row.pop("u")) for row in after] == columns["u"].tolist()
    assert after == before

    last = backtested(folder, write(folder, new), data)[1][-1]
    api = services.start(*[walk()] * bool(challenges), new)
    found = services.client(api.url, new["name"]).read("estimate")["signals"]["lab"]
    assert (found["value"], found["std"]) == (float(last["lab"]), float(last["lab_std"]))


def test_table_never_replaces_a_sensors_file(services):
    sensor, store = write(services.folder, walk()), ("--store", services.store)
    answer("import", sensor, walk_history(services.folder, range(5)), *store)
    before = sensor.read_text("utf-8")
    for command in ("export", "report"):
        assert "would replace" in invoke(command, "walk", *store, "--out", sensor).stderr
    assert sensor.read_text("utf-8") == before


def test_record_starts_where_the_sensor_first_published_and_tags_are_no_new_model(services):
    folder, store = services.folder, ("--store", services.store)
    data, lab = walk_history(folder, range(50)), lab_file(folder, (10, 1.0, 30))
    polled = walk(opcua={"endpoint": "opc.tcp://127.0.0.1:1"})
    polled["measurements"][0]["tag"] = "ns=2;s=Y"
    answer("import", write(folder, polled), data, *lab, *store)
    api = services.start(walk())
    api.push({k: {"y": k} for k in range(50, 55)})
    api.lab(52, 52.0)
    done = answer("report", "walk", *store, "--out", folder / "record.html")
    assert (done["first"], done["seconds_by_quality"]["imported"]) == (at(50), 0)
    assert done["lab_delay"]["lab"]["count"] == 1
    assert [version["model_changed"] for version in api.read("versions")] == [False, False]
