import asyncio
import re
import shutil
from contextlib import asynccontextmanager, suppress

import pytest
from playwright.sync_api import expect, sync_playwright

from kit.sensors import walk
from kit.services import in_thread

QUIET = "background-networking", "component-update", "sync", "quic"
HEAD = re.compile(rb"^([A-Z]+) /(plant/)?")
PATIENCE_MS = 45_000
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")  # no wider: its event loop would be in the way of other tests
def browser():
    found = [*filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))]
    if not found:
        pytest.skip("no Chromium or Chrome is on PATH")
    flags = ["--no-first-run", *(f"--disable-{feature}" for feature in QUIET)]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found[0], args=flags)


@pytest.fixture
def page(browser):
    """In Oslo, where the tests' second 0 is at 01:00:00. A script's error fails the test."""
    context = browser.new_context(
        viewport={"width": 1366, "height": 900}, timezone_id="Europe/Oslo", locale="en-GB"
    )
    context.set_default_timeout(PATIENCE_MS)
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
    yield page
    context.close()
    assert faults == []


@pytest.fixture
def start_walk(services):
    """Starts a random walk that only the lab sees, and pushes seconds 0 to 8.

    With no result, its estimate at second k is 0, with the variance k + 1.
    """

    def start(lab=(), headers=(), access=None, **changes):
        sensor = walk(
            states=[{"name": "x", "unit": "kg", "initial_std": 1, "process_std": 1}],
            measurements=[{"name": "lab", "unit": "kg", "std": 1, "lab": True} | dict(lab)],
            model={"type": "discrete", "A": [[1]], "C": [[1]]},
            estimator={"stale_after": "1h"},
        )
        api = services.start(sensor | changes, access=access)
        api.headers.update(dict(headers))
        assert api.push({second: {} for second in range(9)}).is_success
        return api

    return start


def strip_prefix(head):
    """An address that lacks it is made to lead nowhere."""
    return head[1] + (b" /" if head[2] else b" /nowhere/")


class Proxy:
    """Serves a service under /plant/, and can hang as a broken network does."""

    def __init__(self):
        self.target, self.hangs = None, False

    async def _pipe(self, reader, writer, is_request):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                if not self.hangs:
                    writer.write(HEAD.sub(strip_prefix, data) if is_request else data)
        writer.close()

    async def _relay(self, reader, writer):
        try:
            back, forth = await asyncio.open_connection("127.0.0.1", self.target)
        except OSError:
            return writer.close()
        await asyncio.gather(self._pipe(reader, forth, True), self._pipe(back, writer, False))

    def lead_to(self, api):
        self.target = api.base_url.port

    @asynccontextmanager
    async def running(self):
        server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/plant/"
        yield self
        server.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)


@pytest.fixture
def proxy():
    with in_thread(Proxy().running()) as (running, _):
        yield running
