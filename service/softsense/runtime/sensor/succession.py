"""Going over to a changed sensor file with no gap: the old runs until the new has caught up."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

from softsense.common.errors import listed
from softsense.common.log_fields import about
from softsense.config.schema import SensorConfig
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.events import Event, Sampled
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.restore import Rerun
from softsense.sensor.engine import SoftSensor
from softsense.sensor.quality import Quality, quality_of
from softsense.store.database import StoreError
from softsense.store.journal import Journal

log = logging.getLogger(__name__)

_COMPUTED_WITH = ("checkpoint_id", "form", "window", "settle_time", "alarms_id")
_WIDEST = 2  # times the old band, for a new one that no lab result has informed
# It is given the step that makes the change, to do what else must go with it.
Switch: TypeAlias = Callable[[Callable[[], None]], Awaitable[None]]


async def change_over(live: LiveSensor, config: SensorConfig, switch: Switch) -> None:
    """If the history lacks one of its inputs, this returns while the new file is still waiting."""
    async with live.untrimmed():
        journal = await live.open_journal(config)
        old, rerun = live.config, None
        if any(getattr(old, key) != getattr(config, key) for key in _COMPUTED_WITH):
            rerun = await live.compute(Rerun, config, journal, live.should_continue)
        async with live.turn():
            if rerun is not None:
                await live.prove_store()  # after which it holds every polled sample
                await live.compute(rerun.catch_up)
            if live.successor is not None:
                live.successor.cancel()
            if rerun is None or old.endpoint != config.endpoint or _is_ready(live, rerun):
                await switch(partial(live.adopt, config, journal, rerun))
                return _stop_waiting(live)
            live.successor = asyncio.create_task(_Successor(live, journal, rerun, switch).run())


def _is_ready(live: LiveSensor, rerun: Rerun) -> bool:
    """Whether the plant is now served as well by the new model as by the old."""
    old, new = live.sensor, rerun.sensor
    if not (old.has_samples and rerun.lacks_history):
        return True
    if not new.has_samples:
        return False
    reasons = new.estimate().reasons
    if quality_of(reasons) is Quality.BAD:
        return False
    has_waited = new.latest - new.settled.first >= new.config.window_samples
    if has_waited or quality_of(old.estimate().reasons) is Quality.BAD:
        return True
    is_informed = any(new.status(result, "counts") == "applied" for result in new.results)
    is_settled = all(reason.code != "settling" for reason in reasons)
    return is_settled and (is_informed or _is_as_sure(new, old))


def _is_as_sure(new: SoftSensor, old: SoftSensor) -> bool:
    names, at = [signal.name for signal in old.config.estimated], new.config.main
    if (name := new.config.estimated[at].name) not in names:
        return True
    return bool(new.estimate().stds[at] <= _WIDEST * old.estimate().stds[names.index(name)])


def _stop_waiting(live: LiveSensor) -> None:
    live.successor = None
    live.followers.pop(_Successor, None)
    live.recorded.serve("successor", ())


class _Successor:
    """The old file reads the new one's inputs for it, and it follows through the journal."""

    def __init__(self, live: LiveSensor, journal: Journal, rerun: Rerun, switch: Switch) -> None:
        self._live, self._journal, self._rerun, self._switch = live, journal, rerun, switch
        self._config, self._due = rerun.sensor.config, asyncio.Event()
        live.recorded.serve("successor", [self._config])
        live.followers[_Successor] = self._hear
        own = {signal.name for signal in live.config.sampled}
        new = listed(name for name in self._config.needed_inputs if name not in own)
        message = (
            f"The changed file has too little history of {new or 'its inputs'}. The old model "
            "publishes until the new one has read enough, and is as sure or has had a lab result."
        )
        live.problems.note("catching_up", "", None, message)

    def _hear(self, event: Event) -> None:
        if not isinstance(event, Sampled) or event.suffices(self._config):
            self._due.set()

    async def run(self) -> None:
        live = self._live
        while await self._due.wait():
            self._due.clear()
            with suppress(StoreError, UnavailableError):  # the next sample brings another try
                async with live.untrimmed():
                    await live.compute(self._rerun.catch_up)
                    if _is_ready(live, self._rerun):
                        return await self._take_over()

    async def _take_over(self) -> None:
        live, name = self._live, self._config.name
        async with live.turn():
            await live.prove_store()
            await live.compute(self._rerun.catch_up)
            live.successor = None  # which nothing may cancel from here on
            await self._switch(partial(live.adopt, self._config, self._journal, self._rerun))
            _stop_waiting(live)
        log.info("%s: the new model has caught up.", name, extra=about("caught_up", sensor=name))
