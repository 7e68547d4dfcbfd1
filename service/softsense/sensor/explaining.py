"""The reasons for a sample's quality: in words for the latest, and as codes for any rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags
from softsense.sensor import cautions
from softsense.sensor.estimate import Rows
from softsense.sensor.health import Monitor
from softsense.sensor.quality import Reason, spelt
from softsense.sensor.restarts import causes_after_run, reasons_before
from softsense.sensor.screening import Screen, Screened
from softsense.sensor.segment_run import SegmentRun


class Explainer:
    def __init__(self, config: SensorConfig, screen: Screen, monitor: Monitor) -> None:
        self._config, self._screen, self._monitor = config, screen, monitor

    def latest(self, screened: Screened, run: SegmentRun, *, is_reset: bool) -> Iterator[Reason]:
        """`screened` ends where the run does. If it `is_reset` there, its alarms are over."""
        config, filter_run = self._config, run.filter_run
        yield from reasons_before(config, run.end, filter_run)
        own = self._screen.reasons(screened, cautions.replaced(config, run.cautions, 1))
        yield from own
        said = {(reason.code, reason.signal) for reason in own}
        found = cautions.reasons(config, run.cautions, filter_run)
        yield from (reason for reason in found if (reason.code, reason.signal) not in said)
        alarms = run.alarms[-1] * (not is_reset)
        yield from self._monitor.reasons(run.end, alarms, screened.y[-1], filter_run.stds[-1])

    def explained(self, rows: Rows, screened: Screened, first: int, run: SegmentRun) -> Rows:
        """`rows` are the run's, which starts at row `first` of `screened`."""
        config, count = self._config, len(rows.times)
        if not rows.quality.any():
            return replace(rows, reasons=np.full(count, "", np.object_))
        bits, matters = (
            screened.reason_bits[first:][:count],
            cautions.replaced(config, run.cautions, count),
        )
        merged: dict[str, Flags] = {}
        for code, signal, is_so in (
            *causes_after_run(config, run.segment, run.filter_run),
            *self._screen.causes(bits, matters),
            *cautions.causes(config, run.cautions),
            *self._monitor.causes(run.segment, run.block, run.filter_run, run.alarms),
        ):
            word = spelt(code, signal)
            merged[word] = merged.get(word, False) | is_so
        texts = np.full(count, "", np.object_)
        for word, is_so in merged.items():
            if is_so.any():
                texts[is_so] = [f"{text} {word}".lstrip() for text in texts[is_so].tolist()]
        return replace(rows, reasons=texts)
