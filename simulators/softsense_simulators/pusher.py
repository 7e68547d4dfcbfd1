"""Pushing a plant's readings to a sensor that does not poll."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

import httpx

from softsense_simulators.plant import Node, Step

_LIMIT_WAITING = 5000  # samples
_RETRY_SECONDS = 1


class Pusher:
    """While the service is away, samples wait; the oldest are dropped."""

    def __init__(
        self,
        url: str,
        nodes: Mapping[str, Node],
        on_problem: Callable[[str], None],
        headers: dict[str, str],
    ):
        self._url, self._nodes, self._on_problem = url, nodes, on_problem
        self._headers = headers
        self._waiting: deque[tuple[float, dict[str, Any]]] = deque(maxlen=_LIMIT_WAITING)
        self._filled = asyncio.Event()

    def offer(self, step: Step, at: float) -> None:
        values = {name: step.readings[node] for name, node in self._nodes.items()}
        known = {name: value for name, value in values.items() if math.isfinite(value)}
        sample = {"time": datetime.fromtimestamp(at, UTC).isoformat(), "values": known}
        self._waiting.append((at, sample))
        self._filled.set()

    async def run(self) -> None:
        last_problem = None
        async with httpx.AsyncClient(headers=self._headers, timeout=30, trust_env=False) as client:
            while await self._filled.wait():
                self._filled.clear()
                batch = list(self._waiting)
                await asyncio.sleep(batch[-1][0] - time.time())  # a step is known ahead of its time
                try:
                    response = await client.post(self._url, json=[sample for _, sample in batch])
                    problem = None if response.is_success else repr(response.text[:300])
                    is_final = response.status_code < 500
                except httpx.HTTPError:
                    problem, is_final = f"no service answers at {self._url}; trying on", False
                if problem and problem != last_problem:
                    self._on_problem(problem)
                last_problem = problem
                while is_final and self._waiting and self._waiting[0][0] <= batch[-1][0]:
                    self._waiting.popleft()
                if not is_final:
                    await asyncio.sleep(_RETRY_SECONDS)
