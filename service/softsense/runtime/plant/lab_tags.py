"""Lab results from tags: typed in at the DCS, or held by a slow analyser."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from softsense.common.errors import InputError
from softsense.common.times import HOUR, MINUTE, SECOND, format_duration, format_time, parse_time
from softsense.config.schema import Analyser, LabTags
from softsense.config.tags import Tag
from softsense.opcua.connection import Connection, UnreachableError, abandon
from softsense.opcua.session import Setting
from softsense.opcua.slow_tags import TagReader
from softsense.opcua.values import Reading, number_of
from softsense.runtime.lab.results import ANALYSER, DCS, deliver_result
from softsense.runtime.sensor.clock import now, refuse_future, sleep_past
from softsense.runtime.sensor.errors import ConflictError, UnavailableError
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.lab import LabResult, Status
from softsense.store.database import StoreError

IDLE, TAKEN, NOT_USED, VALUE_REFUSED, TIME_REFUSED = range(5)  # on the acknowledgement tag
_UNITS = {"seconds": SECOND, "minutes": MINUTE, "hours": HOUR}
_LIMIT_WAITING = 1000  # changes of a route's tags
_RETRY_SECONDS = 1
_NOTE_EVERY, _LOOKED = 2 * SECOND, ":looked_at"
_NO_NUMBER = "its value is not a finite number"
_SEEN_WITHIN = 10 * SECOND  # after a longer blindness, nobody knows when a tag changed


class _Look(NamedTuple):
    time: int
    before: int | None  # of the last look that showed the trigger; None if there was none
    numbers: dict[str, float | None]  # by the tag's key
    raw_time: datetime | str | None


class _TimeError(InputError):
    """The fault is in a result's time, not in its value."""


class _Route(ABC):
    """One measurement's tags. Their changes wait here in order, also while the journal fails."""

    by: str
    typed: tuple[str, ...] = ()  # the keys of tags that may be blank between results

    def __init__(self, live: LiveSensor, name: str, read: Mapping[str, Tag]) -> None:
        self.live, self.name, self.read = live, name, read
        self.memo: dict[str, Any] | None = None  # as the journal has it
        self.task: asyncio.Task[None] | None = None
        self._source, self._last = f"{self.by}:{name}", list[_Look]()
        self._seen_at: int | None = None
        self._looked_before: int | None = None  # by an earlier run
        self._noted_at = 0
        self._waiting: deque[_Look] = deque(maxlen=_LIMIT_WAITING)

    def see(self, time: int, readings: Mapping[Tag, Reading]) -> None:
        numbers, raw = dict[str, float | None](), None
        for key, tag in self.read.items():
            number, reading = number_of(readings[tag], self.live.config), readings[tag]
            numbers[key] = None if math.isnan(number) else number
            raw = reading.raw if key == "time" else raw
            is_blank = key in self.typed and reading.problem == _NO_NUMBER  # or a date
            is_read = numbers[key] is not None or is_blank
            self.live.problems.note_tag(
                "read_failed", tag.text, self.name, None if is_read else reading.problem
            )
        look = _Look(time, self._seen_at, numbers, raw)
        if numbers.get("trigger", 0) is not None:
            self._seen_at = time
        if not self._last or self._last[0][2:] != look[2:]:
            self._waiting.append(look)
        self._note_presence()
        self._last = [look]
        if self._waiting and (self.task is None or self.task.done()):
            self.task = asyncio.create_task(self._work())

    def _note_presence(self) -> None:
        """Where samples are too seldom to tell a next run how long nobody looked."""
        live, time = self.live, self._seen_at
        is_due = time and time - self._noted_at >= _NOTE_EVERY < live.config.sample_time
        if time and is_due and self.memo is not None and not (self._waiting or live.is_closing):
            self._noted_at = time
            live.note(live.journal.memos.keeping(self._source + _LOOKED, time))

    @property
    def is_answered(self) -> bool:
        return not self._waiting

    @abstractmethod
    async def _take(self, look: _Look, memo: dict[str, Any]) -> None:
        """Act on a change. Whatever it leaves in `memo` is kept."""

    async def _work(self) -> None:
        live = self.live
        while self._waiting and not live.is_closing:
            try:
                await live.until_loaded()
                if self.memo is None:
                    memos = await live.compute(live.journal.memos.starting_with, self._source)
                    self.memo = memos.get(self._source, {})
                    self._looked_before = memos.get(self._source + _LOOKED)
                await self._take(self._waiting[0], memo := dict(self.memo or {}))
                if memo != self.memo:
                    await live.store(live.journal.memos.keeping(self._source, memo))
                self.memo = memo
                self._waiting.popleft()
            except (StoreError, UnavailableError):
                await asyncio.sleep(_RETRY_SECONDS)

    def _unseen_for(self, look: _Look) -> float:
        earlier = [time for time in (self.live.resumed_from, self._looked_before) if time]
        before = max(earlier, default=None) if look.before is None else look.before
        return math.inf if before is None else look.time - before

    async def _deliver(
        self, value: float | None, sampled_at: Callable[[], int], memo: dict[str, Any]
    ) -> None:
        """The memo, with its answer, is stored with the result, or not at all."""

        def keep(status: Status) -> Any:
            memo["answer"] = TAKEN if status in ("applied", "pending") else NOT_USED
            return self.live.journal.memos.keeping(self._source, memo)

        problem = None
        try:
            time = sampled_at()
            if value is None:
                raise InputError("its tag has no usable value.")
            id = f"{self.by.strip('()')}-{self.name}-{format_time(time)}"
            await deliver_result(self.live, LabResult(id, self.name, value, time), self.by, keep)
            self.memo = dict(memo)
        except (InputError, ConflictError) as error:
            memo["answer"] = TIME_REFUSED if isinstance(error, _TimeError) else VALUE_REFUSED
            problem = f"A result for {self.name} from its tags was refused: {error}"
        self.live.problems.note("lab_tags", self._source, self.name, problem)


class _Entry(_Route):
    """An operator types a result and raises the trigger."""

    by, typed = DCS, ("value", "time")

    def __init__(self, live: LiveSensor, name: str, tags: LabTags) -> None:
        super().__init__(live, name, tags.read)
        self.tags, self.told = tags, -1

    async def _take(self, look: _Look, memo: dict[str, Any]) -> None:
        trigger, button = look.numbers["trigger"], look.numbers.get("button")
        is_seen = look.before is not None and self._unseen_for(look) <= _SEEN_WITHIN
        if button is not None and button != memo.get("button"):
            if button:  # one that is found pressed at the first look was pressed at any time
                is_timed = "button" in memo and self._unseen_for(look) <= _SEEN_WITHIN
                memo["marked"] = look.time if is_timed else None
            memo["button"] = button
        typed = [look.numbers["value"], look.numbers.get("time"), str(look.raw_time)]
        if trigger == 0:
            memo.update(trigger=0, answer=IDLE)
        elif trigger is not None:
            # While nobody looked, it may have been lowered and raised for another result.
            is_other = not is_seen and typed[0] is not None and typed != memo.get("typed")
            is_new = trigger != memo.get("trigger") or is_other
            is_fresh = "trigger" in memo and self._unseen_for(look) <= _SEEN_WITHIN
            memo.update(trigger=trigger, typed=typed)
            if is_new:
                value = _as_typed(look.numbers["value"])
                await self._deliver(value, lambda: self._time(look, memo, is_fresh), memo)

    def _time(self, look: _Look, memo: dict[str, Any], is_fresh: bool) -> int:
        longest = self.tags.max_delay or self.live.config.window
        try:
            time = self._typed_time(look, is_fresh) if self.tags.time else memo.get("marked")
            if time is None:
                raise InputError("no press of the sample button was seen.")
            if not abs(look.time - time) <= longest:
                raise InputError(f"its time is over {format_duration(longest)} from now.")
            refuse_future(round(time), "its time")
        except InputError as error:
            raise _TimeError(f"{error} Enter it again.") from None
        return round(time)

    def _typed_time(self, look: _Look, is_fresh: bool) -> float:
        form, number, raw = self.tags.time_format, look.numbers["time"], look.raw_time
        if form == "datetime" and raw is not None:
            return parse_time(
                raw if isinstance(raw, str) else raw.isoformat(), self.live.config.timezone
            )
        if form == "datetime" or number is None:
            raise InputError(f"its time tag holds no {form}; check time_format.")
        if form.startswith("epoch"):
            return number * _UNITS[form.removeprefix("epoch_")]
        if not is_fresh or number < 0:
            raise InputError("its delay is negative, or counts from a moment that was not seen.")
        return look.time - number * _UNITS[form.removesuffix("_ago")]


def _as_typed(number: float | None) -> float | None:
    """A Float tag holds 0.1 as 0.10000000149, which would not match the lab's own file."""
    if number is None or abs(number) > 1e38 or float(np.float32(number)) != number:
        return number
    return float(str(np.float32(number)))


class _Analyser(_Route):
    """Its tag holds the last value, so a result is a change: of the trigger, or else the value."""

    by = ANALYSER

    def __init__(self, live: LiveSensor, name: str, analyser: Analyser) -> None:
        super().__init__(live, name, analyser.read)
        self._delay = analyser.delay

    async def _take(self, look: _Look, memo: dict[str, Any]) -> None:
        key = "trigger" if "trigger" in self.read else "value"
        old, new = memo.get(key), look.numbers[key]
        if new is None or new == old:
            return
        memo[key] = new

        def sampled_at() -> int:
            if self._unseen_for(look) > max(_SEEN_WITHIN, self._delay // 4):
                raise _TimeError("it came while nobody looked, so its time is not known.")
            return look.time - self._delay

        if old is not None and (new or key == "value"):  # the first that is seen is of any age
            await self._deliver(look.numbers["value"], sampled_at, memo)


async def poll_lab_tags(
    connection: Connection, sensors: Collection[LiveSensor], *, shadow: bool
) -> None:
    """In one request for an endpoint, at least each second, since an operator waits for it."""
    routes: dict[tuple[LiveSensor, str, LabTags | Analyser], _Route] = {}
    reader, answering = TagReader(connection), dict[_Entry, asyncio.Task[None]]()
    try:
        while True:
            wanted = [(live, *route) for live in sensors for route in live.config.lab_routes]
            routes = {key: routes.get(key) or _route(*key) for key in wanted}
            await sleep_past(step := min([SECOND, *(key[0].config.sample_time for key in routes)]))
            entries = [route for route in routes.values() if isinstance(route, _Entry)]
            tags = list(dict.fromkeys(t for route in routes.values() for t in route.read.values()))
            try:
                readings = await reader.read(tags, SECOND, 0) if tags else {}
            except UnreachableError:
                for entry in entries:
                    entry.told = -1
                continue
            time = now() // step * step
            for route in routes.values():
                if all(tag in readings for tag in route.read.values()):
                    route.see(time, readings)
            answering = {entry: task for entry, task in answering.items() if not task.done()}
            for entry in () if shadow else entries:  # each alone, as its device may be dead
                if entry not in answering and (setting := _answer_due(entry)):
                    answering[entry] = asyncio.create_task(_acknowledge(connection, entry, setting))
    finally:
        reader.close()
        for task in answering.values():
            abandon(task)
        for route in routes.values():  # their sensors are stopping, or in the turn of a reload
            if route.task is not None:
                route.task.cancel()


def _route(live: LiveSensor, name: str, keys: LabTags | Analyser) -> _Route:
    return _Entry(live, name, keys) if isinstance(keys, LabTags) else _Analyser(live, name, keys)


def _answer_due(entry: _Entry) -> Setting | None:
    if not (entry.tags.acknowledge and entry.memo and entry.is_answered):
        return None
    answer = entry.memo.get("answer", IDLE)
    return None if answer == entry.told else (entry.tags.acknowledge, answer, False)


async def _acknowledge(connection: Connection, entry: _Entry, setting: Setting) -> None:
    (tag, answer, _), entry.told = setting, -1
    with suppress(UnreachableError):
        problem = (await connection.write([setting])).get(tag)
        entry.live.problems.note_tag("write_refused", tag.text, entry.name, problem)
        entry.told = -1 if problem else int(answer)
