"""From an owner's death or suspension until a standby answers for all its sensors."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from kit.postgres import Postgres
from kit.services import Services, eventually
from measuring import RandomPlant, verdict

PLANT, WINDOW, SENSORS = RandomPlant(12, 5, 3), 8 * 3600, 20

with (
    Postgres() as postgres,
    tempfile.TemporaryDirectory() as folder,
    Services(Path(folder), postgres.new_database()) as services,
):
    sensors = [PLANT.sensor(f"s{number}", WINDOW) for number in range(SENSORS)]
    owner, url = services.process(*sensors)
    rows = PLANT.samples(*PLANT.simulate(WINDOW))
    for api in (services.client(url, sensor["name"]) for sensor in sensors):
        for first in range(0, WINDOW, 5000):
            api.push(dict(enumerate(rows[first : first + 5000], first))).raise_for_status()
        expected = api.lab(WINDOW - 5, 1).raise_for_status() and api.read("state")["x"]
    for fate in ("kill", "suspend"):
        standby, url = services.process(*sensors, options=["--standby"])
        getattr(psutil.Process(owner.process.pid), fate)()
        began, seconds = time.monotonic(), []
        for api in (services.client(url, sensor["name"]) for sensor in sensors):
            assert np.array_equal(
                eventually(lambda api=api: api.get("state").json().get("x")), expected
            )
            seconds.append(time.monotonic() - began)
        print(
            f"After a {fate}, seconds until the first sensor answers: {seconds[0]:.1f}; "
            f"and all {SENSORS}, with full windows: {verdict(seconds[-1], 10, at_most=True)}"
        )
        owner = standby
