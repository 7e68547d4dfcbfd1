"""Runs an installed demo until a late lab result lands. It must serve all of the dashboard.

Usage: demo.py ENVIRONMENT
"""

import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

CHECKOUT = Path(__file__).resolve().parents[1]
DEMO = ["demo", "--port", "0", "--speed", "5"]


class Program:
    def __init__(self, process, log):
        self.process, self._log = process, log

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, what, probe):
        deadline = time.monotonic() + 120
        while not (found := probe()):
            assert self.process.poll() is None, f"It ended before {what}."
            assert time.monotonic() < deadline, f"Waited in vain for {what}."
            time.sleep(0.2)
        return found


@contextmanager
def running(command, stop=signal.SIGTERM, **options):
    """It must last through the block, and end cleanly at `stop`. If not, its output is shown."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, **options)
        program = Program(process, Path(log.name))
        try:
            yield program
            assert process.poll() is None, "It ended by itself."
            process.send_signal(stop)
            assert process.wait(30) == 0, f"It ended with {process.returncode}."
        except BaseException:
            print(program.output[-5000:], file=sys.stderr)
            raise
        finally:
            process.kill()
            process.wait()


def check_demo(command, environment):
    static = CHECKOUT / "service/softsense/api/static"
    paths = [f"static/{p.relative_to(static).as_posix()}" for p in static.rglob("*") if p.is_file()]
    with running(command, signal.SIGINT) as demo:
        demo.wait_for("a lab result", lambda: "applied" in demo.output)
        assert re.search(rf"{re.escape(environment)}/lib/.*reactor\.yaml", demo.output)
        url = re.search(r"dashboard at (\S+)", demo.output)[1]
        with httpx.Client(base_url=url, trust_env=False) as client:
            for path in ["", "docs", "static/swagger/swagger-ui-bundle.js", *paths]:
                client.get(path).raise_for_status()


if __name__ == "__main__":
    check_demo([f"{sys.argv[1]}/bin/softsense", *DEMO], sys.argv[1])
