"""A simulated plant's true values, which the dashboard draws in the demo."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Annotated, TypeAlias

from fastapi import APIRouter, Query, Response

from softsense.api.replies import reply

Truth: TypeAlias = deque[tuple[float, Mapping[str, float]]]  # seconds since the epoch, rising

_MOST_POINTS = 1000


def truth_router(truth: Truth) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get("/dashboard/truth")
    async def get_truth(
        start: Annotated[float, Query(alias="from")],
        to: float,
        signal: Annotated[list[str], Query()],
    ) -> Response:
        """Times are in seconds since the epoch. A signal with no true value is left out."""
        steps = [step for step in truth if start <= step[0] <= to]
        steps = steps[:: -math.ceil(len(steps) / _MOST_POINTS) or 1][::-1]
        known = [name for name in signal if steps and name in steps[0][1]]
        columns = {name: [values.get(name) for _, values in steps] for name in known}
        return reply({"time": [time for time, _ in steps], "signals": columns})

    return router
