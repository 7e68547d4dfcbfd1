"""Builds the last commit's Dockerfile with image.py, and starts it as the files in docker/ do.

It runs read-only, as the image's user, in a network of its own that has only loopback.
"""

import ctypes
import fcntl
import json
import os
import re
import secrets
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import httpx
from demo import CHECKOUT, DEMO, check_demo, running
from image import build
from ruamel.yaml import YAML

DOCKER, REACTOR = CHECKOUT / "docker", CHECKOUT / "plant_configs/reactor.yaml"
TOKEN, PASSWORD = secrets.token_hex(), secrets.token_hex()


class Engine:
    """Starts containers. They share one network, in which each of `hosts` is loopback."""

    def __init__(self, image, scratch, hosts):
        self.image, self._scratch = image, scratch
        self._hosts = self.folder({"hosts": f"127.0.0.1 localhost {' '.join(hosts)}\n"}) / "hosts"

    def folder(self, files=None):
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        folder.chmod(0o777)
        for name, text in (files or {}).items():
            (folder / name).write_text(text)
        return folder

    def command(self, words, env=None, mounts=None):
        usual = {"/etc/hosts": self._hosts, "/tmp": self.folder()}
        return self.image.command(words, env, usual | (mounts or {}))

    def run(self, words, env=None, mounts=None):
        command = self.command(words, env, mounts)
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    def is_healthy(self):
        return self.run(self.image.healthcheck).returncode == 0

    @contextmanager
    def uncompiled(self, words, env=None, mounts=None):
        """A command, which must have ended by the end of the block with nothing compiled."""
        traces = self.folder()
        env = (env or {}) | {"NUMBA_CHROME_TRACE": "/traces/passes.json"}
        yield self.command(words, env, (mounts or {}) | {"/traces": traces})
        passes = json.loads((traces / "passes.json").read_text())
        assert not passes, f"Compiled: {sorted({each['args']['qualname'] for each in passes})}"

    @contextmanager
    def serving(self, words, env, mounts):
        assert not self.is_healthy(), "The health check passes with no service."
        with self.uncompiled(words, env, mounts) as command, running(command) as service:
            service.wait_for("its health check", self.is_healthy)
            service.wait_for("being ready", lambda: get("/readyz", None).is_success)
            assert Path(f"/proc/{service.process.pid}/fd").stat().st_uid != 0, "It runs as root."
            yield service


def get(path, token=TOKEN, port=8000):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return httpx.get(f"http://127.0.0.1:{port}{path}", headers=headers, trust_env=False)


def lab_results():
    reply = get("/v1/sensors/reactor/lab-results")
    return [r for r in reply.json() if r["status"] == "applied"] if reply.is_success else []


def leave_the_network():
    clone_newnet, set_flags, up = 0x40000000, 0x8914, 1
    if ctypes.CDLL(None, use_errno=True).unshare(clone_newnet):
        raise OSError(ctypes.get_errno(), "Cannot make a network namespace")
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH22x", b"lo", up))


@contextmanager
def postgres(engine, service):
    """This machine's PostgreSQL, with the user, password and database of a compose service."""
    env = service["environment"]
    found = shutil.which("initdb") or next(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    programs, user = Path(found).resolve().parent, f"--username={env['POSTGRES_USER']}"
    folder = engine.folder({"password": env["POSTGRES_PASSWORD"]})
    options = {"cwd": folder, "user": "nobody", "env": {"PGPASSWORD": env["POSTGRES_PASSWORD"]}}

    def call(program, *words):
        return subprocess.call([programs / program, *words], stdout=subprocess.DEVNULL, **options)

    access = [user, "--pwfile=password", "--auth=scram-sha-256"]
    assert call("initdb", "--no-sync", "--encoding=UTF8", *access, "data") == 0
    command = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-k", ""]
    with running(command, signal.SIGINT, **options) as server:
        server.wait_for("its health check", lambda: not call(*service["healthcheck"]["test"][1:]))
        assert call("createdb", "--host=127.0.0.1", user, env["POSTGRES_DB"]) == 0
        yield


def read_compose():
    given = {"SOFTSENSE_TOKEN": TOKEN, "POSTGRES_PASSWORD": PASSWORD}
    text = (DOCKER / "compose.yaml").read_text()
    text = re.sub(r"\$\{(\w+):\?.*?\}", lambda found: given[found[1]], text)
    return YAML(typ="safe").load(text)["services"]


def check_image(engine):
    image, sensors = engine.image, {"/sensors/reactor.yaml": REACTOR}
    with engine.uncompiled([*image.entrypoint, *DEMO]) as command:
        check_demo(command, "/opt/softsense")
    with engine.uncompiled([*image.entrypoint, "compile"]) as command:
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    mounts = sensors | {image.workdir: image.path(".")}  # a volume, with the image's owner
    refused = engine.run(image.entrypoint + image.cmd, mounts=mounts)
    assert refused.returncode, refused
    assert "Set SOFTSENSE_WRITE_TOKENS" in refused.stderr, refused
    env = {"SOFTSENSE_WRITE_TOKENS": f"lab:{TOKEN}"}
    with engine.serving(image.entrypoint + image.cmd, env, mounts):
        assert get("/v1/sensors", None).status_code == 401
    print("The image runs the demo and the service, and compiles nothing.")


def check_compose(engine, services):
    def container(service):
        volumes = (volume.split(":") for volume in service.get("volumes", []))
        mounts = {inside: DOCKER / outside for outside, inside, *_ in volumes}
        words = engine.image.entrypoint + service.get("command", engine.image.cmd)
        return words, service["environment"], mounts

    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert all(port.startswith("127.0.0.1:") for port in ports), ports
    words, *rest = container(services["plant"])
    with (
        engine.serving(*container(services["service"])) as service,
        running(engine.command([*words, "--lab-interval=2s", "--lab-delay=1s"], *rest)),
    ):
        results = service.wait_for("a lab result", lab_results)
    print("The compose file's plant, service and database work together.")
    return results[0]["id"]


def check_kubernetes(engine, store, lab_id):
    """On the compose file's database, whose lab result it must find."""
    deployment, *_ = YAML(typ="safe").load_all((DOCKER / "kubernetes.yaml").read_text())
    pod = deployment["spec"]["template"]["spec"]
    (container,), reader = pod["containers"], secrets.token_hex()
    assert "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]) == engine.image.user
    secret = {"store": store, "password": PASSWORD}
    secret |= {"write.tokens": f"lab:{TOKEN}", "read.tokens": f"viewer:{reader}"}
    files = {"sensors": {REACTOR.name: REACTOR.read_text()}, "secrets": secret, "tmp": {}}
    mounts = {m["mountPath"]: engine.folder(files[m["name"]]) for m in container["volumeMounts"]}

    def value(variable):
        match variable:
            case {"valueFrom": {"secretKeyRef": {"key": key}}}:
                return secret[key]
            case {"valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}:
                return "127.0.0.1"
        return variable["value"]

    env = {variable["name"]: value(variable) for variable in container["env"]}
    words = [re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], w) for w in container["args"]]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    with engine.serving(engine.image.entrypoint + words, env, mounts) as service:
        for probe in (
            container[f"{k}Probe"]["httpGet"] for k in ("startup", "liveness", "readiness")
        ):
            get(probe["path"], None, ports[probe["port"]]).raise_for_status()
        assert lab_id in [result["id"] for result in service.wait_for("its history", lab_results)]
        get("/v1/sensors", reader).raise_for_status()
    print("The Kubernetes container passes its probes, and goes on from that journal.")


def check(image, scratch):
    leave_the_network()
    services = read_compose()
    engine = Engine(image, scratch, services)
    check_image(engine)
    with postgres(engine, services["database"]):
        lab_id = check_compose(engine, services)
        check_kubernetes(engine, services["service"]["environment"]["SOFTSENSE_STORE"], lab_id)


def main():
    if os.geteuid():
        os.execvp("sudo", ["sudo", "--preserve-env", sys.executable, "-B", *sys.argv])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        scratch.chmod(0o755)
        subprocess.run(["git", "clone", "--quiet", CHECKOUT, scratch / "context"], check=True)
        image = build(scratch / "context", "docker/Dockerfile", scratch)
        size = subprocess.check_output(["du", "-sm", image.root], text=True).split()[0]
        print(f"The image adds {size} MiB to its base.")
        check(image, scratch)


if __name__ == "__main__":
    main()
