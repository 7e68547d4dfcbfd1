"""History and lab results, as a spreadsheet gets them."""

import csv
import io
import re

import pytest

from kit.labs import lab_only, start_at_9
from kit.sensors import at, driven, walk
from softsense.api.access import Access, read_tokens

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(1)", " =1+1", '"=1+1', "a;=1+1", 'a",=1+1', "\uff1d1+1"]


def table(response, separator=","):
    assert response.headers["content-type"].startswith("text/csv")
    assert response.headers["content-disposition"].startswith("attachment")
    text = response.content.decode("utf-8-sig")
    return list(csv.reader(io.StringIO(text), delimiter=separator))


def test_history_has_the_readings_as_they_were_read(services):
    api = services.start(driven())
    assert api.read("history", readings=True)["readings"] == {"u": [], "y": []}
    api.push({0: {"u": 1, "y": -2.5}, 1: {"y": 3}, 3: {"u": 4}})
    assert api.read("history", readings=True)["readings"] == {
        "u": [1, None, 4],
        "y": [-2.5, 3, None],
    }
    assert api.read("history", readings=True, max_points=2)["readings"]["u"] == [1, 4]
    rows = table(api.get("history", params={"readings": True, "format": "csv"}))
    assert [row[-2:] for row in rows] == [
        ["u_read", "y_read"],
        ["1.0", "-2.5"],
        ["", "3.0"],
        ["4.0", ""],
    ]
    assert "readings" not in api.read("history")
    assert api.get("history", params={"readings": True, "view": "smoothed"}).status_code == 422


def test_lab_results_of_a_period_come_in_pages_of_csv(services):
    api = start_at_9(services, lab_only())
    for second in range(1, 6):
        api.lab(second, -second / 2, id=f"Prøve {second}")
    first = api.get("lab-results", params={"from": at(2), "to": at(4), "format": "csv", "limit": 2})
    last = api.get(api.url + first.links["next"]["url"])
    assert [row[:6] for row in table(first) + table(last)[1:]] == [
        ["id", "measurement", "sampled_at", "value", "std", "status"],
        ["Prøve 4", "lab", at(4), "-2.0", "", "applied"],
        ["Prøve 3", "lab", at(3), "-1.5", "", "applied"],
        ["Prøve 2", "lab", at(2), "-1.0", "", "applied"],
    ]
    assert not last.links
    assert api.get("lab-results", params={"from": at(4), "to": at(2)}).status_code == 422


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_cell_is_a_formula_whatever_the_spreadsheet_splits_at(services, monkeypatch, separator):
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS", "=2+2;=3+3:secret")
    state = walk()["states"][0] | {"unit": "=4+4", "description": "=5+5"}
    api = services.start(walk(states=[state]), access=Access(read_tokens()))
    api.headers["Authorization"] = "Bearer secret"
    api.push({0: {"y": -1}})
    assert {api.lab(0, -1.5, id=id).status_code for id in FORMULAS} == {201}
    results = table(api.get("lab-results", params={"format": "csv"}), separator)
    history = table(api.get("history", params={"format": "csv", "readings": True}), separator)
    cells = [cell.strip() for row in results + history for cell in row]
    risky = [cell for cell in cells if cell.startswith(("=", "+", "-", "@", "\uff1d"))]
    assert [cell for cell in risky if not re.fullmatch(r"-[\d.]+", cell)] == []
    assert (len(results), len(history), "3+3" in str(results)) == (1 + len(FORMULAS), 2, True)
