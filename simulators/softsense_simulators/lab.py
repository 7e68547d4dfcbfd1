"""A slow lab, which posts each result to the service some time after its sample was drawn."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

import httpx

from softsense_simulators.plant import LabSample

_RETRY_SECONDS = 1
_GIVE_UP_SECONDS = 600


@dataclass(frozen=True)
class Delivery:
    """How one try at posting a result went."""

    sample: LabSample
    drawn_at: float
    receipt: dict[str, Any] | None  # the service's answer, if it took the result
    problem: str | None


class Lab:
    """Runs inside `async with`. While the service is away it tries again; a repeat counts once."""

    def __init__(
        self, url: str, on_delivery: Callable[[Delivery], None], headers: dict[str, str]
    ) -> None:
        self._url = url
        self._on_delivery = on_delivery
        self._client = httpx.AsyncClient(headers=headers, timeout=30, trust_env=False)
        self._tasks: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._client.aclose()

    def draw(self, sample: LabSample, drawn_at: float) -> None:
        task = asyncio.create_task(self._report(sample, drawn_at))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _report(self, sample: LabSample, drawn_at: float) -> None:
        await asyncio.sleep(drawn_at + sample.delay - time.time())
        body = {
            "measurement": sample.measurement,
            "value": sample.value,
            "sampled_at": datetime.fromtimestamp(drawn_at, UTC).isoformat(),
        }
        for attempt in range(_GIVE_UP_SECONDS // _RETRY_SECONDS):
            receipt, problem, is_final = None, None, False
            try:
                response = await self._client.post(self._url, json=body)
                is_final = response.status_code < 500
                if response.is_success:
                    receipt = response.json()
                else:
                    problem = (
                        f"{self._url} answered {response.status_code}: {response.text[:300]!r}"
                    )
            except (httpx.HTTPError, ValueError):
                problem = f"no service answers at {self._url}; trying on"
            if is_final or attempt == 0:
                self._on_delivery(Delivery(sample, drawn_at, receipt, problem))
            if is_final:
                return
            await asyncio.sleep(_RETRY_SECONDS)
