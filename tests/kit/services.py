"""Real services on loopback: in a thread where that will do, and as a process to be killed."""

import asyncio
import ctypes
import re
import signal
import socket
import sqlite3
import ssl
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from pathlib import Path

import httpx
import psycopg
import pytest

from kit.forking import Forked
from kit.sensors import at, write
from softsense.api.server import listen, serving, url_of
from softsense.cli.run import sharing
from softsense.config.loader import load_sensors
from softsense.runtime.precompile import compile_estimators
from softsense.runtime.service import Service
from softsense.store.opening import open_database

on_postgres = pytest.mark.parametrize("store", ["postgres"], indirect=True)
on_both_stores = pytest.mark.parametrize("store", ["sqlite", "postgres"], indirect=True)
IS_WINDOWS = sys.platform == "win32"
NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # spares each client loading certificates


def eventually(probe, seconds=30):
    """What `probe` returns, once that is true."""
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, "the awaited condition never came"
        time.sleep(0.02)
    return found


@contextmanager
def suspended(process):
    import psutil

    (own := psutil.Process(process.pid)).suspend()
    try:
        yield
    finally:
        own.resume()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def in_thread(context):
    """Enter an async context on a loop of its own. Gives its value, and a way to run coroutines."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def call(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(60)

    try:
        value = call(context.__aenter__())
        try:
            yield value, call
        finally:
            call(context.__aexit__(None, None, None))
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


class Command:
    """`softsense ...` as a process, with its output in a file."""

    is_forked = False  # the tests say otherwise, where a cold start is not what they are about

    def __init__(self, log, *arguments):
        self._log = log
        with log.open("w") as output:
            if self.is_forked:
                self.process = Forked([*map(str, arguments)], log)
                return
            command = [sys.executable, "-m", "softsense", *map(str, arguments)]
            own = {"creationflags": subprocess.CREATE_NO_WINDOW} if IS_WINDOWS else {}  # console
            self.process = subprocess.Popen(
                command, stdout=output, stderr=output, cwd=log.parent, **own
            )

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def await_output(self, pattern, seconds=600 if IS_WINDOWS else 200):  # it may have to compile
        def found():
            is_running = self.process.poll() is None
            match = re.search(pattern, self.output)
            assert match or is_running, self.output
            return match

        try:
            return eventually(found, seconds)
        except AssertionError as error:
            raise AssertionError(f"no {pattern!r} in: {self.output}") from error

    def stop(self, number=signal.SIGTERM):
        """As a service manager does. Returns the exit status."""
        if IS_WINDOWS:
            self.press_ctrl_c()
        else:
            self.process.send_signal(number)
        return self.process.wait(30)

    def press_ctrl_c(self):
        """As NSSM and WinSW do on Windows: attach to its console, and raise the event there."""
        script = (
            "import ctypes; k = ctypes.windll.kernel32; k.FreeConsole(); "
            f"assert k.AttachConsole({self.process.pid}); k.SetConsoleCtrlHandler(None, True); "
            "k.GenerateConsoleCtrlEvent(0, 0)"
        )
        subprocess.run([sys.executable, "-c", script], creationflags=subprocess.DETACHED_PROCESS)

    def deliver(self, event):
        """As Windows' console does, by a thread in the process. Wine's passes on only Ctrl-C."""
        routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, ctypes.c_void_p)
        process, start = ctypes.c_void_p(self.process._handle), ctypes.windll.kernel32
        assert start.CreateRemoteThread(process, None, None, routine, event, 0, None)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Api(httpx.Client):
    """A client whose relative paths are one sensor's routes."""

    def __init__(self, url, sensor):
        super().__init__(
            base_url=f"{url}/v1/sensors/{sensor}", timeout=60, trust_env=False, verify=NO_TLS
        )
        self.url = url

    def read(self, route, **query):
        response = self.get(route, params=query)
        assert response.status_code == 200, response.text
        return response.json()

    def reload(self):
        return self.post(f"{self.url}/v1/reload").json()

    def status(self):
        return self.read(str(self.base_url).rstrip("/"))["status"]

    def push(self, samples):
        """`samples` maps seconds to values."""
        body = [{"time": at(second), "values": values} for second, values in samples.items()]
        return self.post("samples", json=body)

    def lab(self, second, value, **more):
        return self.post("lab-results", json=lab_body(second, value, **more))


def lab_body(second, value, **more):
    return {"measurement": "lab", "value": value, "sampled_at": at(second)} | more


def codes(estimate):
    return {(reason["code"], reason["signal"]) for reason in estimate["reasons"]}


class Services(ExitStack):
    """Starts services on one journal, and stops whatever is left at the end."""

    def __init__(self, folder, store=None):
        super().__init__()
        self.folder = folder
        self.store = store or folder / "journal.db"
        self._running = self.enter_context(ExitStack())
        self._commands = 0

    def start(self, *sensors, access=None, paths=None, **options):
        """In a thread, in place of the one before. Returns a client for the first sensor.

        Each is a dict, or the path of its file.
        """
        self.stop()
        files = [s if isinstance(s, Path) else write(self.folder, s) for s in sensors]
        configs = load_sensors(files)
        compile_estimators(configs)
        database = self._running.enter_context(closing(open_database(str(self.store))))
        listener = self._running.enter_context(listen("127.0.0.1", 0, no_auth=False))

        @asynccontextmanager
        async def running():
            async with (
                Service(configs, database, paths=paths or files, **options) as service,
                sharing(service, database, url_of(listener)) as peers,
                serving(service, listener, access, peers=peers),
            ):
                yield service

        self.service, _ = self._running.enter_context(in_thread(running()))
        return self.client(url_of(listener), configs[0].name)

    def stop(self):
        self._running.close()

    def client(self, url, sensor):
        return self.enter_context(Api(url, sensor))

    def command(self, *arguments):
        self._commands += 1
        command = Command(self.folder / f"command{self._commands}.log", *arguments)
        self.callback(command.kill)
        return command

    def process(self, *sensors, port=0, options=()):
        """As a process. Returns it, and its address."""
        paths = [write(self.folder, sensor) for sensor in sensors]
        if Command.is_forked:  # here, the workers take turns; and a cold start can take minutes
            compile_estimators(load_sensors(paths))
        command = self.command("run", *paths, "--port", port, "--store", self.store, *options)
        return command, command.await_output(r"at (https?://\S+)")[1]

    def stored_samples(self):
        """How many, packed or not."""
        inside = "b.sensor = s.sensor and s.time between b.first and b.last"
        loose = f"from samples s where not exists (select 1 from sample_blocks b where {inside})"
        packed = "select coalesce(sum(count), 0) from sample_blocks"
        return self.sql(f"select count(*) + ({packed}) {loose}")[0][0]

    def sql(self, statement):
        """On the journal, behind the service's back."""
        if isinstance(self.store, str):
            return execute(self.store, statement.replace("x'", "'\\x"))
        with closing(sqlite3.connect(self.store)) as connection, connection:
            return connection.execute(statement).fetchall()


def execute(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None
