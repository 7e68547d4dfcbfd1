"""A node-opcua server, and a cable to it that a test can cut."""

import json
import shutil
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from filelock import FileLock

from kit.services import free_port

HOME = Path(__file__).parents[1] / "node"


def install():
    if not shutil.which("npm"):
        pytest.skip("no Node.js, which the independent OPC UA server needs")
    (HOME / "node_modules").mkdir(exist_ok=True)
    with FileLock(HOME / "node_modules" / ".lock"):
        if not (HOME / "node_modules" / ".package-lock.json").exists():
            subprocess.run([shutil.which("npm"), "install"], cwd=HOME, check=True)


class NodeServer:
    """One process serves one test after another, since it is slow to start."""

    def __init__(self, folder):
        install()
        self._folder, self.process, self._is_serving = folder, None, False

    def start(self, tags, port=None, **settings):
        """`tags` maps names to (type, value)."""
        if self.process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self.process = subprocess.Popen(["node", "server.js"], cwd=HOME, **pipes)
        self.stop()
        self.port = port or free_port()
        self.endpoint = f"opc.tcp://127.0.0.1:{self.port}"
        self.certificate = self.ask(
            "start", port=self.port, folder=str(self._folder), tags=tags, **settings
        )
        self._is_serving = True

    def stop(self):
        if self._is_serving:
            self.ask("stop")
        self._is_serving = False

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
        self.process, self._is_serving = None, False

    def ask(self, command, **given):
        print(json.dumps({"command": command} | given), file=self.process.stdin, flush=True)
        answer = json.loads(next(line for line in self.process.stdout if line[0] == "=")[1:])
        assert "error" not in answer, answer["error"]
        return answer["result"]

    def set(self, name, value, status="Good", limit=None):
        self.ask("set", name=name, value=value, status=status, limit=limit)

    def get(self, name):
        return self.ask("get", name=name)

    def written(self, name):
        return [value for tag, value in self.ask("writes") if tag == name]


class Cable(ExitStack):
    """`state` is whole; cut, which resets connections; or hung, which swallows all that is sent."""

    def __init__(self, port):
        super().__init__()
        self.state, self.heard, self._port = "whole", bytearray(), port
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = self._listener.getsockname()[1]
        self.endpoint = f"opc.tcp://127.0.0.1:{self.port}"
        self._ends = []
        self.callback(_shut, [self._listener])
        self.callback(self.cut)
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self.state, ends, self._ends = "cut", self._ends, []
        _shut(ends)

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                if self.state == "cut":
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._port))
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.heard += data
                if self.state == "whole":
                    sink.sendall(data)
        _shut([source, sink])


def _shut(ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
