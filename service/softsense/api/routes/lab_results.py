"""Routes for lab results."""

from dataclasses import replace
from typing import Annotated, Any
from urllib.parse import quote, urlencode

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from softsense.api.access import asker_of
from softsense.api.replies import EstimateReply, csv_reply, estimate_of, reply
from softsense.api.requests import (
    LabResultBody,
    PageQuery,
    Plain,
    TheSensor,
    TheService,
    span_of,
    time_of,
)
from softsense.common.errors import InputError, quoted
from softsense.common.times import format_time
from softsense.runtime.lab import results as lab_results
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.lab import LabResult, Status, derived_id, is_fit_id
from softsense.store.lab_log import Action, LabRecord
from softsense.tables.writing import table_text

_COLUMNS = ("id", "measurement", "sampled_at", "value", "std", "status", "arrived_at")
router = APIRouter(prefix="/v1/sensors/{name}/lab-results", tags=["lab results"])


class _LabFields(BaseModel):
    measurement: str
    value: float
    sampled_at: str
    std: float | None
    overrule_gate: bool


class LabChangeReply(_LabFields):
    action: Action
    at: str
    by: str


class LabResultReply(_LabFields):
    id: str
    status: Status
    arrived_at: str
    changes: list[LabChangeReply] = Field(description="Oldest first.")


class LabReceipt(LabResultReply):
    replayed_samples: int = Field(description="How many samples' estimates this revised.")
    estimate: EstimateReply | None = Field(description="Null before the first sample.")


@router.post(
    "",
    status_code=201,
    response_model=LabReceipt,
    responses={200: {"model": LabReceipt, "description": "A repeat, which changed nothing"}},
)
async def add_lab_result(
    live: TheSensor, body: LabResultBody, request: Request, _: Plain
) -> Response:
    """Take a result at its sampling time. Answers once it is stored."""
    result = _result_of(live, body)
    receipt = await lab_results.add_result(live, result, asker_of(request))
    place = {"Location": f"{_route(live)}/{quote(result.id, safe='')}"}
    return reply(_receipt(live, receipt), 201 if receipt.is_change else 200, place)


@router.get("", response_model=list[LabResultReply], responses={200: {"content": {"text/csv": {}}}})
async def list_lab_results(
    service: TheService, live: TheSensor, page: Annotated[PageQuery, Query()], request: Request
) -> Response:
    """Newest sampling time first. A `Link` header names the next page, if there is one."""
    await live.until_loaded()
    lab, span = live.journal.lab, span_of(page, live.config)
    records = await service.query(lambda: lab.page(page.offset, page.limit + 1, *span))
    found = [_current(live, record) for record in records[: page.limit]]
    if page.format == "csv":
        rows = ([*(getattr(r, key) for key in _COLUMNS), r.changes[-1].by] for r in found)
        # The mark tells a spreadsheet that an id's letters are UTF-8.
        text = "\N{BYTE ORDER MARK}" + table_text([[*_COLUMNS, "changed_by"], *rows])
        response = csv_reply(text, f"{live.config.name}-lab-results")
    else:
        response = reply(found)
    if len(records) > page.limit:
        query = {**request.query_params, "limit": page.limit, "offset": page.offset + page.limit}
        response.headers["Link"] = f'<{_route(live)}?{urlencode(query)}>; rel="next"'
    return response


@router.get("/{id:path}", response_model=LabResultReply)
async def get_lab_result(service: TheService, live: TheSensor, id: str, _: Plain) -> Response:
    """One result, with its changes."""
    await live.until_loaded()
    return reply(_current(live, await service.query(lambda: lab_results.find_result(live, id))))


@router.put("/{id:path}", response_model=LabReceipt)
async def correct_lab_result(
    live: TheSensor, id: str, body: LabResultBody, request: Request, _: Plain
) -> Response:
    """Replace a result's values, or bring back a withdrawn one."""
    if body.id not in (None, id):
        raise InputError(f"id: differs from the {quoted(id)} in the address. Leave it out.")
    result = replace(_result_of(live, body), id=id)
    return reply(_receipt(live, await lab_results.correct_result(live, result, asker_of(request))))


@router.delete("/{id:path}", response_model=LabReceipt)
async def withdraw_lab_result(live: TheSensor, id: str, request: Request, _: Plain) -> Response:
    """Take a result out of the estimate. It stays in the list."""
    return reply(_receipt(live, await lab_results.withdraw_result(live, id, asker_of(request))))


def _route(live: LiveSensor) -> str:
    return router.prefix.format(name=quote(live.config.name, safe=""))


def _result_of(live: LiveSensor, body: LabResultBody) -> LabResult:
    if body.id is not None and not is_fit_id(body.id):
        raise InputError("id: must be printable text that can end a URL, such as LIMS-1042.")
    sampled_at = time_of(body.sampled_at, "sampled_at", live.config)
    id = body.id or derived_id(body.measurement, body.value, sampled_at)
    return LabResult(id, body.measurement, body.value, sampled_at, body.std, body.overrule_gate)


def _fields(result: LabResult) -> dict[str, Any]:
    return {
        "measurement": result.measurement,
        "value": result.value,
        "sampled_at": format_time(result.sampled_at),
        "std": result.std,
        "overrule_gate": result.overrule_gate,
    }


def _described(record: LabRecord, status: Status) -> LabResultReply:
    changes = [
        LabChangeReply(action=c.action, at=format_time(c.at), by=c.by, **_fields(c.result))
        for c in record.changes
    ]
    result = record.result
    return LabResultReply(
        id=result.id, status=status, arrived_at=changes[0].at, changes=changes, **_fields(result)
    )


def _current(live: LiveSensor, record: LabRecord) -> LabResultReply:
    return _described(record, live.sensor.status(record.result, record.standing, record.verdict))


def _receipt(live: LiveSensor, receipt: lab_results.Receipt) -> LabReceipt:
    publication = receipt.publication
    return LabReceipt(
        **dict(_described(receipt.record, receipt.status)),
        replayed_samples=receipt.replayed_samples,
        estimate=EstimateReply(**estimate_of(live.config, publication)) if publication else None,
    )
