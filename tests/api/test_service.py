import pytest

from kit.sensors import driven, walk
from softsense.api.server import listen
from softsense.common.errors import InputError


def test_sensors_are_listed_and_described(services):
    api = services.start(driven({"unit": "kg/s"}), walk(name="tårn 2"))
    api.push({0: {"u": 1, "y": 1}})
    listed = api.read(f"{api.url}/v1/sensors")
    assert [(s["name"], s["status"]["quality"]) for s in listed] == [
        ("walk", "good"),
        ("tårn 2", "bad"),
    ]
    described = api.read(f"{api.url}/v1/sensors/walk")
    assert described["signals"]["u"] == {
        "role": "input",
        "unit": "kg/s",
        "description": "",
        "lab": False,
        "range": [None, None],
        "gate": None,
        "formula": None,
        "witness": False,
    }
    assert (described["sample_time"], described["window"]) == (1, 86400)
    assert services.client(api.url, "tårn 2").lab(0, 1).status_code == 201


def test_unknown_sensor_route_and_query_are_problems(services):
    api = services.start(walk())
    assert "Did you mean walk?" in api.get(f"{api.url}/v1/sensors/wlak/estimate").json()["detail"]
    for reply, status in [
        (api.get("nothing"), 404),
        (api.delete("estimate"), 405),
        (api.get("estimate?afterr=1"), 422),
        (api.get("estimate?wait=nan"), 422),
        (api.delete("lab-results/a?dry_run=1"), 422),
    ]:
        assert reply.status_code == reply.json()["status"] == status
        assert reply.headers["content-type"] == "application/problem+json"


def test_probes_and_openapi(services):
    api = services.start(walk())
    api.push({0: {}})
    assert [api.get(api.url + path).status_code for path in ("/healthz", "/readyz", "/docs")] == [
        200
    ] * 3
    document = api.read(f"{api.url}/openapi.json")
    schemas = document["components"]["schemas"]
    assert "/v1/sensors/{name}/lab-results/{id}" in document["paths"]
    for route, schema in {
        "estimate": "EstimateReply",
        "state": "StateReply",
        "history": "HistoryReply",
        "health": "HealthReply",
    }.items():
        query = {"readings": True} if route == "history" else {}
        assert set(api.read(route, **query)) == set(schemas[schema]["properties"])


def test_open_service_refuses_to_listen_beyond_loopback():
    with pytest.raises(InputError, match="--no-auth"):
        listen("0.0.0.0", 0, no_auth=False)
