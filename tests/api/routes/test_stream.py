import json

from kit.labs import lab_only, oracle_x, start_at_9, x_of
from kit.services import codes, eventually
from softsense.api.access import Access, read_tokens
from softsense.api.routes import stream


def events(response):
    id = None
    for line in response.iter_lines():
        if line.startswith("id: "):
            id = int(line[4:])
        elif line.startswith("data: "):
            estimate = json.loads(line[6:])
            assert estimate["sequence"] == id
            yield estimate


def test_stream_has_the_latest_estimate_then_each_change_and_ends_with_the_service(services):
    api = start_at_9(services, lab_only())
    with api.stream("GET", "stream") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        api.lab(3, 2.0)
        api.push({10: {}})
        services.stop()
        found = list(events(response))
    assert [(each["cause"], x_of(each)) for each in found] == [
        ("sample", oracle_x(9, [])),
        ("lab", oracle_x(9, [(3, 2.0)])),
        ("sample", oracle_x(10, [(3, 2.0)])),
        ("status", oracle_x(10, [(3, 2.0)])),
    ]
    assert ("stopped", None) in codes(found[-1])


def test_stream_waits_for_a_first_sample_and_a_client_that_resumes_gets_no_repeat(services):
    api = services.start(lab_only())
    with api.stream("GET", "stream") as response:
        api.push({0: {}})
        first = next(events(response))
    with api.stream("GET", "stream", headers={"Last-Event-ID": str(first["sequence"])}) as response:
        api.push({1: {}})
        assert (first["sample"], next(events(response))["sample"]) == (0, 1)
    eventually(lambda: not services.service.find("walk").feed.listeners)


def test_idle_stream_shows_that_it_lives_until_its_token_is_revoked(services, monkeypatch):
    monkeypatch.setattr(stream, "_ALIVE_SECONDS", 0.05)
    (tokens := services.folder / "tokens").write_text("screen:one\nadmin:two")
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS_FILE", str(tokens))
    api = services.start(lab_only(), access=Access(read_tokens()))
    with api.stream("GET", "stream", headers={"Authorization": "Bearer one"}) as response:
        lines = response.iter_lines()
        assert [next(lines) for _ in range(4)] == [": alive", ""] * 2
        tokens.write_text("admin:two")
        assert api.post(f"{api.url}/v1/reload", headers={"Authorization": "Bearer two"}).is_success
        assert len(list(zip(lines, range(200), strict=False))) < 200
