import csv

import pytest

from kit.sensors import at, walk
from kit.services import on_both_stores

pytestmark = on_both_stores


def test_history_is_what_went_out_and_a_late_result_does_not_rewrite_it(services):
    api = services.start(walk(estimator={"form": "predictive"}))
    assert api.read("history")["time"] == []
    sent = [api.push({k: {"y": y}}).json() for k, y in ((0, 1), (1, None), (5, 3))]
    api.lab(0, 40)
    history = api.read("history")
    for key in ("time", "for_time", "quality"):
        assert history[key] == [estimate[key] for estimate in sent]
    for name, column in history["signals"].items():
        for part in ("value", "std"):
            assert column[part] == [estimate["signals"][name][part] for estimate in sent]

    rows = list(csv.DictReader(api.get("history", params={"format": "csv"}).text.splitlines()))
    assert list(rows[0]) == ["time", "x", "x_std", "y", "y_std", "lab", "lab_std", "quality"]
    assert [float(row["x"]) for row in rows] == history["signals"]["x"]["value"]


def test_range_counts_back_from_the_latest_sample_and_thins_evenly(services):
    api = services.start(walk(estimator={"window": 10}))
    api.push({k: {"y": k} for k in range(101)})

    def times(**query):
        return api.read("history", **query)["time"]

    assert times() == [at(k) for k in range(91, 101)]
    assert times(to=at(20)) == [at(k) for k in range(11, 21)]
    assert times(**{"from": at(3), "to": at(5)}) == [at(3), at(4), at(5)]
    assert times(**{"from": at(0), "max_points": 5}) == [at(k) for k in (0, 25, 50, 75, 100)]
    assert times(max_points=1) == [at(100)]
    assert times(**{"from": at(500)}) == []
    assert api.get("history?from=2024-03-01T01:01:40+01:00").json()["time"] == [at(100)]


@pytest.mark.parametrize(
    "query", ["view=sideways", "form=x", "max_points=0", "to=noon", f"from={at(9)}&to={at(1)}"]
)
def test_unfit_query_is_refused(services, query):
    assert services.start(walk()).get(f"history?{query}").status_code == 422
