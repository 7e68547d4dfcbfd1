"""`write_limits`, `write_max_step` and `write_ramp`: what may be written, given what the plant was
last told."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from softsense.common.times import MINUTE
from softsense.config.schema import UNLIMITED, SensorConfig, Signal
from softsense.config.tags import Tag
from softsense.estimation.core.arrays import Vector
from softsense.estimation.kernels.wrapping import turns
from softsense.sensor.estimate import Estimate
from softsense.sensor.quality import Reason

_LEAST_PAUSE = 10 * MINUTE  # after which a tag's value is too old to be worth ramping from


class _Written(NamedTuple):
    """NaN is nothing yet."""

    time: int | None  # of the sample of the last write
    before: float  # what the tag held before that sample
    last: float


class _Ramp(NamedTuple):
    """The written value is the estimate, and a share of `offset` that falls with each write."""

    time: int  # of the sample of the last write, or of the change of model
    offset: float = math.nan  # until the first write, which repeats what the tag holds
    passed: int = 0


class Limited(NamedTuple):
    values: Vector
    stds: Vector  # which cover what a ramp adds
    reasons: tuple[Reason, ...]  # for each value that a limit holds back
    ramps: Mapping[Tag, tuple[_Ramp, _Ramp | None]]  # as they are, and once this is written


_NOTHING = _Written(None, math.nan, math.nan)


class WriteLimiter:
    def __init__(self, config: SensorConfig) -> None:
        self._written: dict[Tag, _Written] = {}
        self._ramps: dict[Tag, _Ramp] = {}
        self._is_known: set[Tag] = set()
        self.describe(config)

    def describe(self, config: SensorConfig) -> None:
        self._config, self._step = config, config.sample_time
        self._guarded = [
            (at, s, s.write)
            for at, s in enumerate(config.estimated)
            if s.write is not None
            and s.write in config.written_tags
            and (s.write_limits, s.write_max_step, s.write_ramp) != (UNLIMITED, math.inf, 0)
        ]
        self.is_guarding = bool(self._guarded)
        self._written = {
            tag: self._written[tag] for _, _, tag in self._guarded if tag in self._written
        }
        ramped = {tag for _, signal, tag in self._guarded if signal.write_ramp}
        self._ramps = {tag: ramp for tag, ramp in self._ramps.items() if tag in ramped}
        self._is_known &= self._written.keys()

    @property
    def is_ramping(self) -> bool:
        return bool(self._ramps)

    def begin_ramps(self, time: int) -> None:
        """The model has changed, after the sample of this time."""
        self._ramps = {tag: _Ramp(time) for _, signal, tag in self._guarded if signal.write_ramp}

    def forget_last_written(self) -> None:
        """Others may have written the tags."""
        self._is_known.clear()

    def unknown(self) -> list[Tag]:
        return [tag for _, _, tag in self._guarded if tag not in self._is_known]

    def found(self, tag: Tag, value: float) -> None:
        """What the tag holds. 0 is what one holds that was never written."""
        self._is_known.add(tag)
        if tag not in self._written or abs(value) > 0:
            self._written[tag] = _Written(None, math.nan, value or math.nan)
        if tag in self._ramps:
            self._ramps[tag] = _Ramp(self._ramps[tag].time)

    def wrote(self, tag: Tag, value: float, time: int, limited: Limited) -> None:
        if (written := self._written.get(tag)) is not None:
            before = written.before if written.time == time else written.last
            self._written[tag] = _Written(time, value if math.isnan(before) else before, value)
        ramp, following = limited.ramps.get(tag, (None, None))
        if ramp is not None and ramp is self._ramps.get(tag):  # or the model changed meanwhile
            del self._ramps[tag]
            self._ramps |= {tag: following} if following else {}

    def limit(self, estimate: Estimate) -> Limited:
        """Lab results between two samples share that sample's step."""
        if not self._guarded:
            return Limited(estimate.values, estimate.stds, (), {})
        values, stds, reasons, ramps = estimate.values.copy(), estimate.stds.copy(), [], {}
        for at, signal, tag in self._guarded:
            value, (low, high) = float(values[at]), signal.write_limits
            written = self._written.get(tag, _NOTHING)
            near = partial(self._near, at)
            if (ramp := self._ramps.get(tag)) is not None:
                following = self._followed(
                    ramp, signal, estimate.time, near(written.last, value) - value
                )
                ramps[tag] = ramp, following
                added = (
                    following.offset * (1 - following.passed / signal.write_ramp)
                    if following
                    else 0
                )
                value, stds[at] = value + added, math.hypot(stds[at], added)
            start = written.before if written.time == estimate.time else written.last
            allowed = min(max(value, low), high)
            for origin in (near(start, allowed), near(written.last, allowed)):
                if abs(allowed - origin) > signal.write_max_step:
                    allowed = origin + math.copysign(signal.write_max_step, allowed - origin)
            values[at] = allowed = min(max(allowed, low), high)
            if not math.isclose(allowed, value, rel_tol=1e-14) and not math.isnan(value):
                key = "write_limits" if allowed in (low, high) else "write_max_step"
                message = f"{signal.name} is {value:.6g}, but {key} lets {allowed:.6g} be written."
                reasons.append(Reason("write_limited", signal.name, message))
        return Limited(self._config.shown(values), stds, tuple(reasons), ramps)

    def _near(self, at: int, value: float, other: float) -> float:
        """A signal that wraps goes the short way round, unless it has limits to stay within."""
        dials, is_free = self._config.dials, self._config.estimated[at].write_limits == UNLIMITED
        return value - turns(value - other, dials.periods[at]) if dials and is_free else value

    def _followed(self, ramp: _Ramp, signal: Signal, time: int, gap: float) -> _Ramp | None:
        """The ramp at a sample, or None once it is over. Unwritten samples do not advance it."""
        if time - ramp.time > max(signal.write_ramp, _LEAST_PAUSE, 3 * self._step):
            return None
        if math.isnan(ramp.offset):
            return None if math.isnan(gap) else _Ramp(time, gap)
        passed = ramp.passed + min(max(time - ramp.time, 0), self._step)
        return _Ramp(time, ramp.offset, passed) if passed < signal.write_ramp else None
