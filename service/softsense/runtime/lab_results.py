"""Adding, correcting and withdrawing a running sensor's lab results."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from softsense.config.errors import InputError, quoted
from softsense.config.events import about
from softsense.config.times import format_duration, format_time
from softsense.runtime.clock import now, refuse_future
from softsense.runtime.feed import Publication
from softsense.runtime.live import LiveSensor
from softsense.runtime.refusals import ConflictError, NotFoundError
from softsense.sensor.lab import LabResult, Standing, Status, check_result, derived_id
from softsense.store.lab_log import LabChange, LabRecord

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Receipt:
    record: LabRecord
    status: Status
    is_change: bool
    replayed_samples: int
    publication: Publication | None


async def add_result(live: LiveSensor, result: LabResult, by: str) -> Receipt:
    """A repeat changes nothing, even of a result that has since been withdrawn."""
    async with _turn(live):
        old = await live.compute(live.journal.lab.find, result.id)
        if old is not None and old.result == result:
            return _receipt(live, old)
        if result.id == derived_id(result.measurement, result.value, result.sampled_at):
            resent = await live.compute(live.journal.lab.find_corrected_to, result)
            if resent is not None:
                return _receipt(live, resent)
        _check(live, result)
        if old is not None:
            raise ConflictError(
                f"The lab result {quoted(result.id)} exists with other values. "
                "Correct it with PUT, or post this one under another id."
            )
        return await _change(live, None, LabChange("added", now(), by, result))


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
    await live.until_loaded()
    if live.config.opcua is not None:
        await live.prove_store()
    async with live.turn():
        yield


def _check(live: LiveSensor, result: LabResult) -> None:
    check_result(live.config, result)
    refuse_future(result.sampled_at, "sampled_at")


async def _change(live: LiveSensor, old: LabRecord | None, change: LabChange) -> Receipt:
    sensor, result = live.sensor, change.result
    remove = None
    if old is not None and sensor.status(old.result, old.standing) in ("applied", "pending"):
        remove = old.result
        if sensor.is_too_old(remove):
            raise ConflictError(
                f"The lab result {quoted(result.id)} was applied and has left the window of "
                f"{format_duration(live.config.window)}, so it can no longer be changed. "
                "New results will outweigh it."
            )
    standing: Standing = "too_old" if sensor.is_too_old(result) else "counts"
    if change.action == "withdrawn":
        standing = "withdrawn"
    add = result if standing == "counts" else None

    sensor, replayed = await live.compute(lambda: live.sensor.with_result(add, instead_of=remove))
    # In a linear model, nothing but a wild value can be the cause of a new failure.
    if add and live.config.dynamics is None and sensor.failed_at > live.sensor.failed_at:
        raise InputError(
            f"value: {result.value:g} is so far from the estimate, for its noise, that the "
            "computation would break down. Check the value, its unit and its std."
        )
    record = LabRecord(result, standing, (*(old.changes if old else ()), change))
    revised_from = sensor.grid.time(sensor.latest - replayed + 1) if replayed else None
    await live.commit(sensor, live.journal.lab.writes(record, revised_from))
    name, fields = live.config.name, about("lab_changed", result.id, live.config.name)
    figures = f"{result.measurement} = {result.value:g} at {format_time(result.sampled_at)}"
    log.info("%s: %s %s %s (%s).", name, change.by, change.action, result.id, figures, extra=fields)
    if replayed:
        live.feed.publish(sensor.estimate(), "lab")
    return _receipt(live, record, replayed)


def _receipt(live: LiveSensor, record: LabRecord, replayed: int | None = None) -> Receipt:
    status = live.sensor.status(record.result, record.standing)
    return Receipt(record, status, replayed is not None, replayed or 0, live.feed.latest)
