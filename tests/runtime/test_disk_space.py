import math
import re
import shutil

import pytest

from kit.sensors import walk
from kit.services import eventually
from softsense.runtime import disk_space
from softsense.runtime.disk_space import Growth, days_until_full


@pytest.mark.parametrize(
    ("free", "growths", "days"),
    [
        (100, [], math.inf),
        (100, [(4, math.inf), (1, math.inf)], 20),
        (100, [(40, 2), (1, math.inf)], 20),
        (100, [(40, 2), (1, 19)], math.inf),
        (100, [(40, 3), (10, 0)], 2.5),
    ],
)
def test_disk_fills_at_the_sum_of_the_rates_until_retention_ends_each(free, growths, days):
    assert days_until_full(free, [Growth(*each) for each in growths]) == days


def hasty(**changes):
    """It would store half a terabyte a day."""
    measurements = [{"name": f"y{at}", "std": 1} for at in range(500)]
    model = {"type": "discrete", "A": [[1]], "C": [[1]] * 500}
    return walk(sample_time="1ms", measurements=measurements, model=model) | changes


def metric(api, name):
    found = re.search(rf"^softsense_{name} (.*)", api.get(f"{api.url}/metrics").text, re.M)
    return found and float(found[1])


def test_disk_that_will_fill_is_told_of_until_retention_is_set(services, monkeypatch, caplog):
    monkeypatch.setattr(disk_space, "_LOOK_SECONDS", 0.05)
    api = services.start(hasty())
    api.push({0: {"y0": 1}})
    (problem,) = eventually(lambda: api.status()["problems"])
    assert (problem["code"], "Set a retention" in problem["message"]) == ("disk_filling", True)
    assert metric(api, 'problem{code="disk_filling",sensor="walk",signal=""}') == 1
    free = shutil.disk_usage(services.folder).free
    assert metric(api, "store_free_bytes") == pytest.approx(free, rel=0.2)
    row = 8 * (500 + 2 * 501)
    assert metric(api, "store_growth_bytes_per_second") == pytest.approx(1000 * row / 2, rel=0.02)
    assert caplog.text.count("The journal's disk will be full") == 1

    api = services.start(hasty(retention="1s", estimator={"window": "1s"}))
    eventually(lambda: metric(api, "store_growth_bytes_per_second"))
    assert api.status()["problems"] == []
