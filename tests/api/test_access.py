import datetime
import ipaddress
import json
import signal
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from kit.sensors import walk, write
from kit.services import eventually
from softsense import Client, ServiceError
from softsense.api import guards
from softsense.api.access import Access, read_tokens
from softsense.common.errors import InputError


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def status_of(api, method, url, headers):
    with api.stream(method, url, headers=headers, json={}) as reply:  # one of them never ends
        return reply.status_code


def test_every_route_but_the_probes_needs_its_token_and_changes_keep_its_name(
    services, monkeypatch
):
    monkeypatch.setenv("SOFTSENSE_READ_TOKENS", "mpc:r3ad")
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS", "lab:wr1te, dcs : a:b")
    api = services.start(walk(), access=Access(read_tokens()))
    paths = api.get(f"{api.url}/openapi.json", headers=bearer("r3ad")).json()["paths"]
    for path, method in [(each, verb) for each in paths for verb in paths[each]]:
        url = api.url + path.format(name="walk", id="x/forecast", number=1)
        shown = {}, bearer("wrong"), bearer("mpc:r3ad"), {"Authorization": "r3ad"}, bearer("r3ad")
        *strangers, reader = (status_of(api, method, url, headers) for headers in shown)
        assert {*strangers} == {200 if path in ("/healthz", "/readyz") else 401}
        assert (reader == 403) == (method != "get" and not path.endswith("forecast"))
    api.headers.update(bearer("a:b"))
    api.push({0: {"y": 1}})
    assert api.lab(0, 1).json()["changes"][0]["by"] == "dcs"


@pytest.mark.parametrize("text", ["s3cret", "lab:s3cret two", ":s3cret"])
def test_malformed_tokens_are_refused_and_not_quoted(monkeypatch, text):
    for variable in ("SOFTSENSE_WRITE_TOKENS", "SOFTSENSE_READ_TOKENS_FILE"):
        with monkeypatch.context() as patch:
            patch.setenv(variable, text)
            with pytest.raises(InputError, match=variable) as refusal:
                read_tokens()
        assert "s3cret" not in str(refusal.value)


def test_emptied_token_file_revokes_and_a_bad_one_changes_nothing(services, tmp_path, monkeypatch):
    (tmp_path / "tokens").write_text("mpc:r3ad")
    monkeypatch.setenv("SOFTSENSE_READ_TOKENS_FILE", str(tmp_path / "tokens"))
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS", "admin:wr1te")
    api = services.start(walk(), access=Access(read_tokens()))
    for text, problems, status in (("mpc", 1, 200), ("# mpc:r3ad", 0, 401)):
        (tmp_path / "tokens").write_text(text)
        done = api.post(f"{api.url}/v1/reload", headers=bearer("wr1te")).json()
        assert len(done["problems"]) == problems
        assert api.get("model", headers=bearer("r3ad")).status_code == status


def test_page_from_elsewhere_cannot_use_an_open_service(services):
    api = services.start(walk(), access=Access(hosts=["Proxy.example"]))
    api.push({0: {"y": 1}})
    body = json.dumps({"measurement": "lab", "value": 1, "sampled_at": "2024-03-01T00:00:00Z"})

    def post(route="lab-results", **headers):
        headers = {"content-type": "application/json"} | headers
        return api.post(route, content=body, headers=headers).status_code

    assert post(origin="http://evil.example") == post(origin="null") == 403
    assert post(origin="http://127.0.0.1:1") == post(f"{api.url}/v1/reload", origin="null") == 403
    assert post("health/reset", origin="http://evil.example") == 403
    assert post(host="evil.example", origin="http://evil.example") == 403
    assert post(**{"content-type": "text/plain"}) == 415
    rebound = {"host": "evil.example:8000", "user-agent": "Mozilla/5.0"}
    assert api.get("estimate", headers=rebound).status_code == 403
    assert "access-control-allow-origin" not in api.options("samples").headers
    assert api.read("lab-results") == []
    assert post(origin=api.url) == 201
    assert post(host="proxy.example", origin="https://proxy.example") == 200


def connect(api, text):
    line = socket.create_connection(("127.0.0.1", httpx.URL(api.url).port), timeout=30)
    line.sendall(text.encode())
    return line


def test_waiting_clients_are_limited_and_one_that_hangs_up_frees_its_place(services, monkeypatch):
    monkeypatch.setattr(guards, "LIMIT_WAITING", 1)
    api = services.start(walk())
    api.push({0: {"y": 1}})

    def brief_wait():
        return api.get("estimate?after=99&wait=0.01").status_code

    with connect(
        api, "GET /v1/sensors/walk/state?after=99&wait=3000 HTTP/1.1\r\nHost: localhost\r\n\r\n"
    ):
        time.sleep(0.3)
        eventually(lambda: brief_wait() == 503)
        assert api.get("estimate?wait=5").status_code == 200
    eventually(lambda: brief_wait() == 204)


def test_request_that_never_ends_or_is_too_large_is_dropped(services, monkeypatch):
    monkeypatch.setattr(guards, "PATIENCE_SECONDS", 0.2)
    api = services.start(walk())
    head = (
        "POST /v1/sensors/walk/{} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    )
    for text, answer in [
        ("GET /heal", b""),
        (head.format("samples") + "Content-Length: 9\r\n\r\n[", b"HTTP/1.1 408"),
        (head.format("lab-results") + "Content-Length: 2000000\r\n\r\n", b"HTTP/1.1 413"),
    ]:
        with connect(api, text) as line:
            assert line.recv(12) == answer
    assert api.get("estimate?wait=1").status_code == 204


def test_head_is_limited_in_size(services):
    api = services.start(walk())
    with connect(api, "GET /healthz HTTP/1.1\r\nHost: localhost\r\nLong: " + "x" * 70_000) as line:
        assert line.recv(12) == b"HTTP/1.1 400"


def test_body_is_taken_from_a_client_that_offers_http_2(services):
    api = services.start(walk())
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    body = {"time": "2024-03-01T00:00:00Z", "values": {"y": 1.5}}
    assert api.post("samples", json=body, headers=offer).json()["signals"]["y"]["measured"] == 1.5


def test_stop_tells_a_waiting_controller_that_quality_is_bad(services):
    api = services.start(walk())
    sequence = api.push({0: {"y": 1}}).json()["sequence"]
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(api.read, "state", after=sequence, wait=30)
        time.sleep(0.5)
        services.stop()
        assert (waiting.result()["quality"], waiting.result()["reasons"][0]["code"]) == (
            "bad",
            "stopped",
        )


def test_tls_tokens_from_a_file_sighup_and_a_json_log(services, tmp_path, monkeypatch):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(1)
    host = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem, bare = (
        serialization.Encoding.PEM,
        (serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )
    certificate = tmp_path / "tls.pem"
    signed = builder.add_extension(host, False).sign(key, hashes.SHA256())
    certificate.write_bytes(signed.public_bytes(pem) + key.private_bytes(pem, *bare))
    (tmp_path / "tokens").write_text("# the controller\nmpc:first-s3cret\n")
    monkeypatch.setenv("SOFTSENSE_READ_TOKENS_FILE", str(tmp_path / "tokens"))
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS", "engineer:third-s3cret")
    options = "--port", 0, "--tls-certificate", certificate, "--log-format", "json"
    command = services.command("run", write(tmp_path, walk()), *options)
    url = command.await_output(r"at (https://\S+)")[1]

    def model(token):
        with Client(url, "walk", token=token, trusted=str(certificate)) as client:
            return client.model()

    assert model("first-s3cret").Q == 1
    (tmp_path / "tokens").write_text("mpc:second-s3cret")
    write(tmp_path, walk(states=[{"name": "x", "initial_std": 1, "process_std": 3}]))
    if hasattr(signal, "SIGHUP"):
        command.process.send_signal(signal.SIGHUP)
    else:
        trusted, key = ssl.create_default_context(cafile=certificate), "Bearer third-s3cret"
        httpx.post(f"{url}/v1/reload", headers={"Authorization": key}, verify=trusted)
    command.await_output("changed walk")
    assert model("second-s3cret").Q == 9
    with pytest.raises(ServiceError, match="valid token"):
        model("first-s3cret")
    assert [json.loads(line)["event"] for line in command.output.splitlines()] == [
        "started",
        "reloaded",
    ]
    assert "s3cret" not in command.output
