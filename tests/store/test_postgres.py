import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import func, select

from kit.postgres import joined
from kit.recordings import invoke
from kit.sensors import at, stored_sensor, walk
from kit.services import eventually, execute, free_port, on_postgres
from softsense.common.errors import InputError
from softsense.store.database import StoreError, UnconfirmedError
from softsense.store.opening import open_database
from softsense.store.schema import sensors

ADD = sensors.insert().values(name="late", sequence_limit=0)


@on_postgres
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("create table samples (id int)", "some other program's database"),
        ("create table softsense_format as select 99 as version", "has journal format 99"),
    ],
)
def test_database_that_is_not_our_journal_is_left_alone(store, script, message):
    execute(store, script)
    with pytest.raises(InputError, match=message):
        open_database(store)
    assert execute(store, "select count(*) from pg_tables where schemaname = 'public'") == [(1,)]


@pytest.mark.parametrize("password", ["hush", "hu@sh", "hu/sh", "hush%zz", "hu?sh"])
def test_no_part_of_a_password_is_told(password):
    with pytest.raises(InputError, match=r"cannot be used|is not like") as caught:
        open_database(f"postgresql://me:{password}@127.0.0.1:{free_port()}/plant")
    assert "hu" not in str(caught.value)
    assert "sh@" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["run", "a.yaml", "--standby"], "go with --store"),
        (["run", "a.yaml", "--store", "postgresql:///a", "--advertise", "pc:80"], "http://HOST"),
        (["backup", "a.db", "--store", "postgresql:///a"], "pg_dump"),
    ],
)
def test_options_that_do_not_fit_the_store_are_named(arguments, advice):
    done = invoke(*arguments)
    assert (done.exit_code > 0, advice in done.output) == (True, True)


@on_postgres
def test_read_goes_on_after_the_server_has_ended_an_idle_session(store):
    with closing(open_database(store)) as database:
        (before,) = database.rows(select(func.pg_backend_pid()))
        assert execute(store, f"select pg_terminate_backend({before[0]}, 5000)") == [(True,)]
        time.sleep(0.1)
        assert database.rows(select(func.pg_backend_pid())) != [before]


@on_postgres
def test_write_goes_on_after_the_server_has_ended_an_idle_session(store):
    with closing(open_database(store)) as database:
        joined(database)
        with database.transaction() as connection:
            before = connection.scalar(func.pg_backend_pid())
        assert execute(store, f"select pg_terminate_backend({before}, 5000)") == [(True,)]
        time.sleep(0.1)
        with database.transaction() as connection:
            connection.execute(ADD)
        assert execute(store, "select name from sensors") == [("late",)]


@on_postgres
def test_owner_that_stalls_inside_a_transaction_is_ended_and_can_write_no_more(store):
    with closing(open_database(store)) as old, closing(open_database(store)) as new:
        first, second = joined(old), joined(new)
        assert (first.claim(["a"]), second.claim(["a"])) == (["a"], [])

        def stall():
            with old.transaction() as connection:
                connection.execute(ADD)
                eventually(lambda: second.renew({}) and not second.look().owners)

        with pytest.raises(UnconfirmedError):
            stall()
        assert (second.claim(["a"]), first.renew({})) == (["a"], False)
        old.instance = first.id
        with pytest.raises(StoreError, match="taken over"), old.transaction() as connection:
            connection.execute(ADD)
    assert execute(store, "select * from sensors") == []


@on_postgres
def test_jump_of_the_servers_clock_takes_nothing_from_a_living_owner(store):
    with closing(open_database(store)) as old, closing(open_database(store)) as new:
        first, second = joined(old), joined(new)
        first.claim(["a"])
        execute(store, "update instances set seen_at = seen_at - interval '1 hour'")
        assert second.look().owners == {"a": first.id}


@on_postgres
def test_commits_are_durable_whatever_the_databases_default(store):
    execute(store, f"alter database {store.rpartition('/')[2]} set synchronous_commit = off")
    with closing(open_database(store)) as database:
        joined(database)
        with database.transaction() as connection:
            assert connection.exec_driver_sql("show synchronous_commit").scalar() == "on"


@on_postgres
def test_id_that_the_database_could_not_hold_is_not_found(services):
    assert services.start(walk()).get("lab-results/a%00b").status_code == 404


@pytest.mark.parametrize("version", [1, 2])
def test_copy_of_a_file_goes_on_as_the_file_would(services, postgres, version):
    file, url, sensor = services.store, postgres.new_database(), stored_sensor(version)
    with closing(sqlite3.connect(file)) as connection:
        connection.executescript(Path(__file__).with_name(f"format_{version}.sql").read_text())
    assert invoke("copy", file, url).exit_code == 0
    assert "Name an empty database" in invoke("copy", file, url).output
    found = []
    for services.store in (file, url):
        api = services.start(sensor, walk(name="new"))
        assert services.client(api.url, "new").push({0: {}}).is_success
        assert api.lab(1999, 1).status_code == 201
        results = [(r["id"], r["status"], len(r["changes"])) for r in api.read("lab-results")]
        found.append((api.read("state")["x"], api.read("history", **{"from": at(0)}), results))
    assert found[0] == found[1]
