"""Adding, correcting and withdrawing a running sensor's lab results."""

import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from softsense.common.errors import InputError, quoted
from softsense.common.log_fields import about
from softsense.common.times import format_duration, format_time
from softsense.runtime.sensor.clock import now, refuse_future
from softsense.runtime.sensor.errors import ConflictError, NotFoundError
from softsense.runtime.sensor.events import Revised
from softsense.runtime.sensor.feed import Publication
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.restore import Rerun
from softsense.runtime.sensor.window_load import Coming
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult, Standing, Status, check_result, derived_id, is_usable
from softsense.store.lab_log import IMPORT, LabChange, LabRecord
from softsense.store.writer import Write

log = logging.getLogger(__name__)

FOLDER, DCS, ANALYSER = _ROUTES = "(folder)", "(dcs)", "(analyser)"  # who a change is kept under
_ALIAS = "alias:"  # a memo, from a file's id to the result that came first by another way
_Beside = Callable[[Status], list[Write]]  # more for the same transaction


@dataclass(frozen=True, slots=True)
class Receipt:
    record: LabRecord
    status: Status
    is_change: bool
    replayed_samples: int
    publication: Publication | None


async def add_result(live: LiveSensor, result: LabResult, by: str) -> Receipt:
    """A repeat changes nothing, even of a result that has since been withdrawn."""
    if receipt := await _add_with_window(live, result, by):
        return receipt
    async with _turn(live):
        old = await live.compute(live.journal.lab.find, result.id)
        if old is not None and _agree(old.result, result):
            if result.overrule_gate and not old.result.overrule_gate and old.standing == "counts":
                return await _change(live, old, LabChange("corrected", now(), by, result))
            return _receipt(live, old)
        has_no_id = result.id == derived_id(result.measurement, result.value, result.sampled_at)
        for twin in await live.compute(_twins, live, result):
            first = twin.changes[0].by
            if first == IMPORT or (has_no_id and (len(twin.changes) > 1 or first in _ROUTES)):
                return _receipt(live, twin)
        _check(live, result)
        if old is not None:
            raise ConflictError(
                f"The lab result {quoted(result.id)} exists with other values. "
                "Correct it with PUT, or post this one under another id."
            )
        return await _change(live, None, LabChange("added", now(), by, result))


async def deliver_result(
    live: LiveSensor,
    result: LabResult,
    route: str,
    beside: _Beside = lambda _: [],
    *,
    is_void: bool = False,
) -> None:
    """Add, correct or withdraw, as is due. One that came by another way before is a repeat.

    So is what a folder last said of it, which must not undo what a person has done since.
    """
    if not is_void and await _add_with_window(live, result, route, beside):
        return
    async with _turn(live):
        old, said = await live.compute(find_delivered, live, result.id)
        if old is None:
            twins = await live.compute(_twins, live, result)
            old = next((twin for twin in twins if twin.changes[0].by != route), None)
            if old is not None and route == FOLDER:
                alias = {"id": old.result.id, "change": len(old.changes) - 1}
                await live.store(live.journal.memos.keeping(_ALIAS + result.id, alias))
            is_repeat = is_void == (old is None) or (
                old is not None and old.standing == "withdrawn"
            )
        else:
            states = [(old.result, old.standing == "withdrawn")]
            states += [said] if said and route == FOLDER else []
            is_repeat = any(void == is_void and (void or _agree(r, result)) for r, void in states)
            result = replace(result, id=old.result.id)
        if is_repeat:
            await live.store(beside(_receipt(live, old).status if old else "withdrawn"))
        elif old is not None and is_void:
            await _change(live, old, LabChange("withdrawn", now(), route, old.result), beside)
        else:
            _check(live, result)
            change = LabChange("corrected" if old else "added", now(), route, result)
            await _change(live, old, change, beside)


def find_delivered(
    live: LiveSensor, id: str
) -> tuple[LabRecord | None, tuple[LabResult, bool] | None]:
    """The result that a route's id stands for; and its values, and whether it was void, as a
    folder last had them. Waits for the disk."""
    record, said = live.journal.lab.find(id), None
    if record is None and (alias := live.journal.memos.starting_with(_ALIAS + id).get(_ALIAS + id)):
        record = live.journal.lab.find(alias["id"])
        said = (record.changes[alias["change"]].result, False) if record else None
    for change in record.changes if record else ():
        said = (change.result, change.action == "withdrawn") if change.by == FOLDER else said
    return record, said


async def correct_result(live: LiveSensor, result: LabResult, by: str) -> Receipt:
    """This also brings back a result that was withdrawn."""
    async with _turn(live):
        old = await live.compute(find_result, live, result.id)
        if old.result == result and old.standing != "withdrawn":
            return _receipt(live, old)
        _check(live, result)
        return await _change(live, old, LabChange("corrected", now(), by, result))


async def withdraw_result(live: LiveSensor, id: str, by: str) -> Receipt:
    async with _turn(live):
        old = await live.compute(find_result, live, id)
        if old.standing == "withdrawn":
            return _receipt(live, old)
        return await _change(live, old, LabChange("withdrawn", now(), by, old.result))


def find_result(live: LiveSensor, id: str) -> LabRecord:
    """Waits for the disk."""
    record = live.journal.lab.find(id)
    if record is None:
        raise NotFoundError(
            f"{live.config.name} has no lab result {quoted(id)}. GET lab-results lists them."
        )
    return record


@asynccontextmanager
async def _turn(live: LiveSensor) -> AsyncIterator[None]:
    """Polled samples wait during a turn, so a failing store is found out before it."""
    live.refuse_if_challenger()
    await live.until_whole()
    if live.config.is_polled:
        await live.prove_store()
    async with live.turn():
        yield


async def _add_with_window(
    live: LiveSensor, result: LabResult, by: str, beside: _Beside = lambda _: []
) -> Receipt | None:
    """The first result after a quick start, if it is plainly new and counts. Else nothing."""
    live.refuse_if_challenger()
    await live.until_loaded()
    receipt, began = None, time.monotonic()

    def is_new() -> bool:
        return find_delivered(live, result.id)[0] is None and not _twins(live, result)

    async def store(rerun: Rerun) -> bool:
        nonlocal receipt
        sensor = rerun.sensor
        is_sound = sensor.has_samples and sensor.failed_at <= live.sensor.failed_at
        if not (is_sound and not sensor.is_too_old(result) and await live.compute(is_new)):
            return False
        live.counts.replay_seconds += time.monotonic() - began
        replayed = max(sensor.latest - sensor.grid.nearest(result.sampled_at) + 1, 0)
        change = LabChange("added", now(), by, result)
        receipt = await _store(
            live, None, change, "counts", sensor, replayed, lambda s: beside(s) + rerun.writes()
        )
        return True

    if live.window.is_due and await live.compute(is_new):
        _check(live, result)
        await live.window.wait(Coming(result, store))
    return receipt


def _agree(one: LabResult, other: LabResult) -> bool:
    return replace(one, id=other.id, overrule_gate=other.overrule_gate) == other


def _twins(live: LiveSensor, result: LabResult) -> list[LabRecord]:
    """Those with the same values. Waits for the disk."""
    return [r for r in live.journal.lab.drawn_at(result.sampled_at) if _agree(r.result, result)]


def _check(live: LiveSensor, result: LabResult) -> None:
    check_result(live.config, result)
    refuse_future(result.sampled_at, "sampled_at")


async def _change(
    live: LiveSensor, old: LabRecord | None, change: LabChange, beside: _Beside = lambda _: []
) -> Receipt:
    sensor, result = live.sensor, change.result
    remove = None
    if old is not None and old.standing == "counts" and is_usable(live.config, old.result):
        remove = None if sensor.is_too_old(old.result) else old.result
        if remove is None and _receipt(live, old).status != "too_old":
            raise ConflictError(
                f"The lab result {quoted(result.id)} was taken and has left the window of "
                f"{format_duration(live.config.window)}, so it can no longer be changed. "
                "New results will outweigh it."
            )
    standing: Standing = "too_old" if sensor.is_too_old(result) else "counts"
    if change.action == "withdrawn":
        standing = "withdrawn"
    add = result if standing == "counts" else None

    began = time.monotonic()
    sensor, replayed = await live.compute(lambda: live.sensor.with_result(add, instead_of=remove))
    live.counts.replay_seconds += time.monotonic() - began
    # In a linear model, nothing but a wild value can be the cause of a new failure.
    if add and live.config.dynamics is None and sensor.failed_at > live.sensor.failed_at:
        raise InputError(
            f"value: {result.value:g} is so far from the estimate, for its noise, that the "
            "computation would break down. Check the value, its unit and its std."
        )
    return await _store(live, old, change, standing, sensor, replayed, beside)


async def _store(
    live: LiveSensor,
    old: LabRecord | None,
    change: LabChange,
    standing: Standing,
    sensor: SoftSensor,
    replayed: int,
    beside: _Beside,
) -> Receipt:
    """`sensor` has taken the change, which revised so many samples."""
    result = change.result
    record = LabRecord(
        result, standing, (*(old.changes if old else ()), change), sensor.verdicts.get(result.id)
    )
    revised_from = sensor.grid.time(sensor.latest - replayed + 1) if replayed else None
    more = beside(sensor.status(result, standing))
    writes = [*live.journal.lab.writes(record, revised_from), *more]
    await live.store_and_publish(sensor, writes, "lab", min(replayed, 1))
    removed = old.result if old and old.standing == "counts" else None
    live.tell(Revised(removed, result if standing == "counts" else None))
    live.counts.lab_changes += 1
    live.housekeeping.wake()
    name, fields = live.config.name, about("lab_changed", result.id, live.config.name)
    summary = f"{result.measurement} = {result.value:g} at {format_time(result.sampled_at)}"
    log.info(
        "%s: %s %s by %s (%s).", name, result.id, change.action, change.by, summary, extra=fields
    )
    return _receipt(live, record, replayed)


def _receipt(live: LiveSensor, record: LabRecord, replayed: int | None = None) -> Receipt:
    status = live.sensor.status(record.result, record.standing, record.verdict)
    return Receipt(record, status, replayed is not None, replayed or 0, live.feed.latest)
