"""`softsense run`."""

import asyncio
import logging
from contextlib import closing
from pathlib import Path

from softsense.api.server import listen, serving, url_of
from softsense.cli.process import run_until_stopped, start_logging
from softsense.config.errors import listed
from softsense.config.loader import load_sensors
from softsense.offline.diagnosis import warnings_of
from softsense.runtime.service import Service, compile_estimators
from softsense.store.database import Database

log = logging.getLogger(__name__)


def run_service(paths: list[Path], host: str, port: int, store: str, *, no_auth: bool) -> None:
    configs = load_sensors(paths)
    start_logging(logging.INFO)
    for warning in (warning for config in configs for warning in warnings_of(config)):
        log.warning("%s", warning)

    async def work(stop: asyncio.Event) -> None:
        async with Service(configs, database) as service, serving(service, listener):
            names = listed(config.name for config in configs)
            log.info("Serving %s at %s (journal: %s).", names, url_of(listener), database.path)
            await stop.wait()
        log.info("Stopped.")

    with closing(Database(store)) as database, listen(host, port, no_auth=no_auth) as listener:
        compile_estimators(configs)
        run_until_stopped(work)
