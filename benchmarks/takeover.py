"""From an owner's death until a standby answers for all its sensors, beside the first release.

takeover.py [SENSORS]
"""

import sys
import time

import numpy as np

from kit.postgres import Postgres
from kit.services import eventually
from measuring import verdict
from sites import NOW, PLANT, RELEASE, VERSIONS, Site, simulated

WINDOW, COUNT = 8 * 3600, int(sys.argv[1]) if sys.argv[1:] else 500


def take_over(site):
    """The seconds until the last sensor is back, with the state that it had."""
    site.fill(
        PLANT.sensor("s0", WINDOW), COUNT, simulated(WINDOW)[:, :-1], int(time.time()) - WINDOW
    )
    files = site.files("sensors", [PLANT.sensor(f"s{n}", WINDOW) for n in range(COUNT)])
    owner, api, _ = site.start(files)
    names = sorted(f"s{number}" for number in range(COUNT))

    def state(api, name):
        return api.get(f"{api.url}/v1/sensors/{name}/state").json().get("x")

    expected = eventually(lambda: state(api, names[-1]), 600)
    _, api, _ = site.start(files, "--standby")
    owner.kill()
    began = time.monotonic()
    eventually(lambda: state(api, names[0]), 600)
    first = time.monotonic() - began
    eventually(lambda: time.sleep(0.25) or api.get(f"{api.url}/readyz").is_success, 3000)
    last = time.monotonic() - began
    assert all(np.array_equal(state(api, name), expected) for name in names)
    print(
        f"{site.version}: the first answers after {first:.1f} s, and all {COUNT} after {last:.1f} s"
    )
    return last


seconds = {}
for version in VERSIONS:
    with Postgres() as postgres, Site(version, postgres.new_database()) as site:
        seconds[version] = take_over(site)
if seconds.keys() >= {RELEASE, NOW}:
    print(f"Of the release's time: {verdict(seconds[NOW] / seconds[RELEASE], 0.2, at_most=True)}")
