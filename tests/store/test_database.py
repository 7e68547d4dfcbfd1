import sqlite3
import subprocess
import sys
from concurrent.futures import wait
from contextlib import closing
from pathlib import Path

import pytest

from kit.postgres import joined
from kit.sensors import at, stored_sensor, walk, write
from kit.services import IS_WINDOWS, on_both_stores
from softsense.common.errors import InputError
from softsense.store.database import StoreError
from softsense.store.opening import open_database
from softsense.store.schema import sensors
from softsense.store.writer import Write, Writer


def execute(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def test_second_service_on_one_file_is_refused_by_any_name(services, tmp_path):
    api = services.start(walk())
    link = tmp_path / "link.db"  # on Windows, a symbolic one takes a privilege
    (link.hardlink_to if IS_WINDOWS else link.symlink_to)(services.store)
    second = services.command("run", write(tmp_path, walk()), "--port", 0, "--store", "link.db")
    assert second.process.wait() == 1
    assert ".db: is in use by another softsense service" in second.output
    assert api.push({0: {}}).status_code == 200


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("create table orders (id)", "some other program's database"),
        ("create table softsense_format as select 99 as version", "has journal format 99"),
        (None, "is not a database"),
    ],
)
def test_file_that_is_not_our_journal_is_named_and_left_alone(tmp_path, script, message):
    path = tmp_path / "other.db"
    execute(path, script) if script else path.write_text("time,y\n" * 100)
    before = path.read_bytes()
    for _ in range(2):  # the first try let go of the lock
        with pytest.raises(InputError, match=message):
            open_database(str(path))
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("location", "message"),
    [("{}", "is a folder"), ("{}/no/a.db", "does not exist"), ("mysql://a:b@c", "SQLite file")],
)
def test_unfit_location_is_named(tmp_path, location, message):
    with pytest.raises(InputError, match=message):
        open_database(location.format(tmp_path))


def test_each_commit_is_synced_to_disk(tmp_path):
    name = "a#b.db" if IS_WINDOWS else "a?b.db"
    with (
        closing(open_database(f"sqlite:///{tmp_path}/{name}")) as database,
        database.transaction() as c,
    ):
        assert c.exec_driver_sql("pragma journal_mode").scalar() == "wal"
        assert c.exec_driver_sql("pragma synchronous").scalar() == 2
    assert (tmp_path / name).exists()


@on_both_stores
def test_one_bad_job_is_undone_whole_and_spares_those_beside_it(store):
    def add(*names):
        return [Write(sensors.insert(), [{"name": name, "sequence_limit": 0}]) for name in names]

    with (
        closing(open_database(str(store))) as database,
        closing(Writer(database)) as writer,
    ):
        if database.is_shared:
            joined(database)
        with database.transaction():  # holds the writer up, so that the jobs share a transaction
            jobs = [writer.submit(add(*names)) for names in ("a", "b", "cb", "d")]
        wait(jobs)
        assert [isinstance(job.exception(), StoreError) for job in jobs] == [0, 0, 1, 0]
        with database.read() as connection:
            assert sorted(row.name for row in connection.execute(sensors.select())) == [
                "a",
                "b",
                "d",
            ]


def test_journal_of_format_1_opens_whole(services):
    """Made from u = 0 and y = 3, 6 at 0 s and 1 s; y = 9 at 2000 s; and the lab results below."""
    execute(services.store, (Path(__file__).parent / "format_1.sql").read_text())
    api = services.start(stored_sensor(1))
    state = api.read("state")
    assert (state["sample"], state["x"][0]) == (2000, pytest.approx((3 + 6 + 9 + 12) / 5))
    history = api.read("history", **{"from": at(0)})
    assert history["signals"]["x"]["value"] == pytest.approx([3 / 2, 9 / 3, 30 / 5])
    assert {r["id"]: (r["status"], len(r["changes"])) for r in api.read("lab-results")} == {
        "corrected": ("applied", 2),
        "withdrawn": ("withdrawn", 2),
        "late": ("too_old", 1),
        "early": ("pending", 1),
    }


def test_journal_of_format_2_opens_whole(services):
    """Made from u = 0 and y = 3, 6 at 0 s and 1 s; y = 9 at 2000 s; and two lab 90s at 1 s."""
    execute(services.store, (Path(__file__).parent / "format_2.sql").read_text())
    api = services.start(stored_sensor(2))
    assert api.read("state")["x"] == pytest.approx([(3 + 6 + 9 + 90) / 5])
    assert api.read("health")["measurements"]["lab"]["set_aside"] == 1
    assert {r["id"]: (r["status"], r["overrule_gate"]) for r in api.read("lab-results")} == {
        "a mistake": ("set_aside", False),
        "overruled": ("applied", True),
    }


def test_journal_of_format_4_opens_whole_with_its_challenger(services):
    """Made from u = 0 and y = 3, 6 at 0 s and 1 s; a lab 12 at 1 s; and y = 9 at 2000 s.

    The challenger's prior of 0 weighs as much as four readings.
    """
    execute(services.store, (Path(__file__).parent / "format_4.sql").read_text())
    own = stored_sensor(4)
    states = [{"name": "x", "initial_std": 0.5}]
    api = services.start(own, own | {"name": "rival", "challenges": "walk", "states": states})
    for client, prior in ((api, 1), (services.client(api.url, "rival"), 4)):
        expected = [3 / (1 + prior), 9 / (2 + prior), 30 / (4 + prior)]
        assert client.read("state")["x"] == pytest.approx(expected[-1:])
        history = client.read("history", **{"from": at(0)})
        assert history["signals"]["x"]["value"] == pytest.approx(expected)
        assert history["quality"] == ["good", "good", "uncertain"]


def test_kill_during_a_migration_leaves_the_old_format_whole(services):
    """It dies after its last change to the tables, just before the commit."""
    execute(services.store, (Path(__file__).parent / "format_1.sql").read_text())
    before = services.sql("select * from sqlite_master"), services.sql("select * from samples")
    script = """
import os, sys
from softsense.store import database, opening
migrate = database.migrate
database.migrate = lambda *arguments: (migrate(*arguments), os._exit(9))
opening.open_database(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, services.store]).returncode == 9
    assert services.sql("select * from sqlite_master") == before[0]
    assert services.start(stored_sensor(1)).read("state")["sample"] == 2000
    assert [row[:-1] for row in services.sql("select * from samples")] == before[1]
