"""How a running sensor takes new samples: by the quick step if it can, and else in a thread."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from softsense.config.schema import Signal
from softsense.estimation.core.arrays import Integers, Matrix
from softsense.runtime.sensor.events import Sampled
from softsense.runtime.sensor.feed import Publication
from softsense.runtime.sensor.restore import checkpoint_due
from softsense.sensor.engine import SoftSensor
from softsense.sensor.quality import Quality, all_spelt
from softsense.sensor.running_ahead import with_ordinary_sample
from softsense.store.database import StoreError
from softsense.store.packing import Layout
from softsense.store.writer import Write

if TYPE_CHECKING:
    from softsense.runtime.sensor.live import LiveSensor

_MOST_ORDINARY = 16  # samples; more are sooner done as a block


class Sampling:
    layout: tuple[list[str], int]  # the signals that are stored, and the journal's id for them

    def __init__(self, live: "LiveSensor") -> None:
        self._live = live
        self.checkpointed = 0  # the sample of the newest stored checkpoint
        self.is_ramping = False  # as the journal has it

    async def take(
        self,
        times: Integers,
        signals: Sequence[Signal],
        readings: Matrix,
        arrived_at: int,
        patience: float | None = None,
    ) -> Publication:
        """Take new samples during a turn. Its own `signals` come first.

        With `patience`, they are published after that many seconds even if the journal has not
        stored them: nobody can send a polled sample again, and the plant needs its estimate.
        """
        live = self._live
        own = readings[:, : len(live.config.sampled)]
        names, readings = live.recorded.kept(signals, readings)
        if names != self.layout[0] and not (patience and live.writer.problem):
            with suppress(*(StoreError,) * bool(patience)):
                layout = replace(Layout.of(live.config), sampled=names)
                self.layout = names, await live.compute(live.journal.published.enter, layout)
        if names != self.layout[0]:  # the journal is failing
            names, readings = names[: own.shape[1]], own
            self.layout = names, live.journal.layout

        def advance() -> tuple[SoftSensor, list[Write]]:
            sensor, rows = live.sensor.with_samples(times, own, explain=len(times) > 1)
            estimate = sensor.estimate()
            if limits := live.feed.limiter.limit(estimate).reasons:
                rows.quality[-1] = max(rows.quality[-1], Quality.UNCERTAIN)
            if rows.quality[-1]:
                earlier = [] if rows.reasons is None else rows.reasons[:-1].tolist()
                last = all_spelt((*estimate.reasons, *limits))
                rows = replace(rows, reasons=np.array([*earlier, last], np.object_))
            due = checkpoint_due(sensor, live.journal, self.checkpointed)
            if due:
                self.checkpointed = sensor.settled.sample
            published, layout = live.journal.published, self.layout[1]
            if len(times) == 1 and not rows.quality[0]:
                return sensor, [published.write_good(layout, readings, estimate, arrived_at), *due]
            return sensor, [published.write(layout, readings, rows, arrived_at), *due]

        # Or a site that had fallen behind would stay on the slow path, and so stay behind.
        is_few = live.config.is_polled and len(times) <= _MOST_ORDINARY
        ordinary = self._ordinary(times.tolist(), readings, arrived_at) if is_few else None
        sensor, writes = ordinary or await live.threads.queue(advance)
        if self.is_ramping and not live.feed.limiter.is_ramping:
            self.is_ramping = False
            writes.append(live.journal.versions.ramp_ended())
        passed = sensor.latest - live.sensor.latest if live.sensor.has_samples else len(times)
        await live.store_and_publish(sensor, writes, "sample", len(times), arrived_at, patience)
        if live.followers:
            live.tell(Sampled(times, names, readings, arrived_at))
        live.counts.samples += len(times)
        live.counts.missed_samples += passed - len(times)
        if len(writes) > 1 and not ordinary:  # history may be trimmed up to a new checkpoint
            live.housekeeping.wake()
        live.housekeeping.note(sensor)
        assert live.feed.latest is not None
        return live.feed.latest

    def take_ordinary(self, time: int, readings: Matrix, arrived_at: int, patience: float) -> bool:
        """A polled one, at once and with no task of its own. False if it needs `take`.

        `readings` has one row, of its own signals.
        """
        live = self._live
        if not live.is_free or live.followers or self.is_ramping:
            return False
        if self.layout[1] != live.journal.layout:
            return False
        if (ordinary := self._ordinary([time], readings, arrived_at)) is None:
            return False
        live.publish_when_stored(*ordinary, arrived_at, patience)
        return True

    def _ordinary(
        self, times: list[int], readings: Matrix, arrived_at: int
    ) -> tuple[SoftSensor, list[Write]] | None:
        """By the quick step, if each sample is good."""
        live = self._live
        sensor, writes, own = live.sensor, [], len(live.config.sampled)
        for at, time in enumerate(times):
            if (after := with_ordinary_sample(sensor, time, readings[at : at + 1, :own])) is None:
                return None
            sensor, write = after, live.journal.published.write_good
            writes.append(write(self.layout[1], readings[at], sensor.estimate(), arrived_at))
        limiter = live.feed.limiter
        if limiter.is_guarding and limiter.limit(sensor.estimate()).reasons:
            return None
        return sensor, writes
