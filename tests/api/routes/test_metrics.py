"""The metrics, and the example alert rules that go with them."""

import json
import re
import shutil
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from kit.labs import await_problem, lab_only, oracle_x, seconds_of
from kit.sensors import ROOT, at
from kit.services import free_port
from softsense.sensor.quality import QUALITY_OF_REASON

RULES = ROOT / "examples" / "alerts.yml"
ALERTS = YAML(typ="safe").load(RULES)["groups"][0]["rules"]


def promtool(*arguments, text=""):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not on PATH")
    done = subprocess.run(["promtool", *arguments], input=text.encode(), capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def scraped(services):
    """Of a sensor with a gap, three results and a problem; and of one that has no plant."""
    sensor = lab_only({"gate": 4}, lab_folder="absent")
    lost = lab_only(name="lost", opcua={"endpoint": f"opc.tcp://127.0.0.1:{free_port()}"})
    api = services.start(sensor, lost)
    api.push({second: {} for second in range(5)})
    api.push({second: {} for second in range(7, 10)})
    for second, value in ((2, 1.0), (4, 3.0), (8, 90.0)):
        api.lab(second, value)
    await_problem(api, "lab_file", "absent")
    return api.get(f"{api.url}/metrics").text


def samples_of(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_metrics_tell_what_happened(scraped):
    found = {
        (s.name.removeprefix("softsense_"), *(value for _, value in sorted(s.labels.items()))): s[2]
        for s in samples_of(scraped)
    }
    expected = {
        ("store_writable",): 1,
        ("quality", "walk"): 1,
        ("quality", "lost"): 2,
        ("plant_connected", "lost"): 0,
        ("plant_connected", "walk"): None,
        ("estimate", "lost", "lab"): None,
        ("samples_total", "walk"): 8,
        ("missed_samples_total", "walk"): 2,
        ("lab_changes_total", "walk"): 3,
        ("last_sample_timestamp_seconds", "walk"): seconds_of(at(9)),
        ("lab_last_timestamp_seconds", "walk", "lab"): seconds_of(at(4)),
        ("set_aside", "walk", "lab"): 1,
        ("reason", "set_aside", "walk", "lab"): 1,
        ("problem", "lab_file", "walk", ""): 1,
    }
    assert {key: found.get(key) for key in expected} == expected
    estimate = found["estimate", "walk", "lab"], found["estimate_std", "walk", "lab"]
    assert estimate == oracle_x(9, [(2, 1.0), (4, 3.0)])


def test_rules_and_docs_name_metrics_and_reasons_that_exist(scraped):
    served = {s.name for s in samples_of(scraped) if s.name.startswith("softsense_")}
    assert {*re.findall(r"softsense_\w+", RULES.read_text("utf-8"))} < served
    codes = re.findall(r'softsense_reason\{code=~?"(.*?)"', RULES.read_text("utf-8"))
    assert {*"|".join(codes).split("|")} < QUALITY_OF_REASON.keys()
    page = (ROOT / "docs" / "operations.md").read_text("utf-8")
    assert [name for name in served if f"`{name.removeprefix('softsense_')}`" not in page] == []


def test_promtool_takes_the_metrics_and_the_rules(scraped):
    promtool("check", "metrics", text=scraped)
    promtool("check", "rules", RULES)


def test_each_alert_fires_for_its_fault_and_no_other_does(tmp_path):
    healthy = {
        "up{}": "1x60",
        "softsense_store_writable{}": "1x60",
        "softsense_plant_connected{}": "1x60",
        "softsense_quality{}": "0x60",
        "softsense_samples_total{}": "0+60x60",
        "softsense_missed_samples_total{}": "0+1x60",
    }
    bad = {"softsense_quality{}": "2x60"}

    def holding(metric, code, values="1x60"):
        return {f'softsense_{metric}{{code="{code}",signal="y",}}': values}

    lost = {"softsense_plant_connected{}": "0x60"} | holding("reason", "plant_unreachable")
    full = {"softsense_store_writable{}": "0x60"} | holding("problem", "store_failed")
    cases = [
        (None, {}),
        (None, bad | holding("reason", "unit_down")),
        (None, holding("reason", "drift", "_x25 1x10")),
        ("Down", {"up{}": "0x60"}),
        ("JournalFailed", full),
        ("DiskFilling", holding("problem", "disk_filling")),
        ("PlantUnreachable", bad | lost),
        ("PlantFlapping", {"softsense_plant_connected{}": "1 1 1 0 " * 15}),
        ("QualityBad", bad | holding("reason", "stale")),
        ("HealthAlarm", holding("reason", "drift")),
        ("ResultSetAside", holding("reason", "set_aside")),
        ("Problem", holding("problem", "lab_file")),
        ("SamplesMissed", {"softsense_missed_samples_total{}": "0+10x60"}),
    ]
    assert {f"Softsense{name}" for name, _ in cases if name} == {rule["alert"] for rule in ALERTS}
    target = 'job="softsense",instance="a",sensor="walk"}'
    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": series.replace("}", target), "values": values}
                for series, values in (healthy | changes).items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "30m",
                    "exp_samples": [{"labels": f'{{alertname="Softsense{name}"}}', "value": 1}]
                    * bool(name),
                }
            ],
        }
        for name, changes in cases
    ]
    (tmp_path / "cases.yml").write_text(
        json.dumps({"rule_files": [RULES.name], "tests": tests}), "utf-8"
    )
    shutil.copy(RULES, tmp_path)
    promtool("test", "rules", tmp_path / "cases.yml")
