"""A site of many sensors with full windows, run by this softsense or by an earlier release."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
from sqlalchemy import MetaData, create_engine, literal, select

from kit.sensors import ROOT, write
from kit.services import Api, free_port
from measuring import RandomPlant

PLANT = RandomPlant(12, 5, 3)
RELEASE, NOW = "66d12be", "now"
VERSIONS = os.environ.get("SOFTSENSE_VERSIONS", f"{RELEASE} {NOW}").split()


def environment_of(version):
    """A release is taken from git, and runs on the libraries that are installed."""
    if version == NOW:
        return os.environ
    if not (folder := ROOT / ".venv" / "releases" / version).exists():
        archive = subprocess.run(["git", "archive", version], cwd=ROOT, check=True, stdout=-1)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return os.environ | {"PYTHONPATH": f"{folder}/service{os.pathsep}{folder}/simulators"}


class Site(ExitStack):
    def __init__(self, version, store=None):
        super().__init__()
        self.version, self.folder = version, Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.store = store or f"sqlite:///{self.folder}/journal.db"

    def files(self, name, sensors):
        (self.folder / name).mkdir()
        for sensor in sensors:
            write(self.folder / name, sensor)
        return name

    def start(self, files, *options, store=None):
        """Once it is ready: its process, a client, and the seconds until it answered, and since."""
        began, port, answered = time.monotonic(), free_port(), None
        log = self.folder / f"{port}.log"
        command = ["run", files, "--port", str(port), "--store", store or self.store, *options]
        process = psutil.Popen(
            [sys.executable, "-m", "softsense", *command],
            stderr=self.enter_context(log.open("w")),
            cwd=self.folder,
            env=environment_of(self.version),
        )
        self.callback(end, process)
        api = self.enter_context(Api(f"http://127.0.0.1:{port}", "s0"))
        while True:
            assert process.poll() is None, log.read_text()
            time.sleep(0.25)
            if answered is None and "Serving" in log.read_text():
                answered = time.monotonic()
            with suppress(httpx.TransportError):
                if answered and api.get(f"{api.url}/readyz").is_success:
                    return process, api, (answered - began, time.monotonic() - answered)

    @contextmanager
    def journal(self):
        engine = create_engine(self.store.replace("postgresql:", "postgresql+psycopg:"))
        (metadata := MetaData()).reflect(engine)
        with engine.begin() as connection:
            yield connection, metadata.tables
        engine.dispose()

    def fill(self, first, count, readings, first_second):
        """The service runs on the `first` sensor's history, and what it then has stored is copied.

        To spare the disk, the history has no published estimates.
        """
        seed, window = self.files("seed", [first]), first["estimator"]["window"]
        end(self.start(seed)[0])
        with self.journal() as (sql, tables):
            layout = json.loads(sql.scalar(select(tables["layouts"].c.definition)))
            definition = json.dumps(layout | {"estimated": []})
            sql.execute(tables["layouts"].insert().values(sensor=1, definition=definition))
            rows = [
                {"time": at * 10**6, "arrived_at": at * 10**6, "readings": row.tobytes()}
                for at, row in enumerate(readings[:window], first_second)
            ]
            same = {"sensor": 1, "layout": 2, "published": b"", "quality": 0}
            sql.execute(tables["samples"].insert().values(same), rows)
        process = self.start(seed)[0]
        time.sleep(3 + window / 8000)  # for its work in the background
        end(process)
        with self.journal() as (sql, tables):
            for number in range(1, count):
                sensor = tables["sensors"].insert().values(name=f"s{number}", sequence_limit=0)
                id = sql.execute(sensor).inserted_primary_key[0]
                layout = tables["layouts"].insert().values(sensor=id, definition=definition)
                new = {"sensor": id, "layout": sql.execute(layout).inserted_primary_key[0]}
                for name in {"samples", "sample_blocks", "checkpoints"} & tables.keys():
                    table = tables[name]
                    columns = (literal(new[c.name]) if c.name in new else c for c in table.c)
                    rows = select(*columns).where(table.c.sensor == 1)
                    sql.execute(table.insert().from_select(table.c.keys(), rows))
            sql.exec_driver_sql("ANALYZE" if self.store.startswith("postgres") else "SELECT 1")


def end(process):
    with suppress(psutil.NoSuchProcess):
        process.terminate()
        process.resume()
        with suppress(psutil.TimeoutExpired):
            process.wait(30)
        process.kill()


def simulated(seconds):
    """The readings, and then the lab's values."""
    return np.hstack(PLANT.simulate(seconds))
