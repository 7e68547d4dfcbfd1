"""Routes for controllers: the model, and forecasts."""

from contextlib import suppress
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from softsense.api.replies import (
    Column,
    PublicationReply,
    columns_of,
    heading_of,
    no_estimate,
    reply,
)
from softsense.api.requests import Plain, StrictBody, TheSensor, TheService
from softsense.common.errors import InputError
from softsense.common.times import LAST_TIME, SECOND, format_time
from softsense.config.schema import SensorConfig
from softsense.estimation import LinearModel, ModelError
from softsense.estimation.fitted.estimator import FittedEstimator
from softsense.estimation.fitted.response import mean_delays, steady_gains, steady_values
from softsense.estimation.symbolic.dynamics import FaultError
from softsense.runtime.sensor.errors import UnavailableError
from softsense.sensor.estimate import Estimate
from softsense.sensor.views import forecast_signals

router = APIRouter(prefix="/v1/sensors/{name}", tags=["control"])

_LIMIT_STEPS = 10_000
_Matrix = list[list[float]]


class ModelReply(BaseModel):
    """x(k+1) = A x + B u + G w + d;  y = C x + D u + f + v;  z = H x + h.  In absolute values."""

    sensor: str
    model_id: str
    sequence: int | None = Field(description="Of the latest estimate; null before the first.")
    sample_time: float = Field(description="Seconds.")
    states: list[str] = Field(description="All of x, as `names` in the state has them.")
    disturbances: list[str] = Field(description="Those of the states that are disturbances.")
    inputs: list[str]
    measurements: list[str]
    outputs: list[str]
    A: _Matrix
    B: _Matrix
    G: _Matrix
    C: _Matrix
    D: _Matrix
    H: _Matrix
    d: list[float]
    f: list[float]
    h: list[float]
    Q: _Matrix
    R: _Matrix
    S: _Matrix
    dead_times: list[float] = Field(description="Seconds by which each input reaches u late.")
    wraps_at: list[float | None] = Field(description="The period of each measurement that has one.")
    delays: _Matrix | None = Field(
        None,
        description="Of a fitted sensor, whose D has steady gains: each one's mean delay, in s.",
    )


class ForecastBody(StrictBody):
    steps: int = Field(ge=1, le=_LIMIT_STEPS, examples=[20])
    inputs: dict[str, Annotated[list[float], Field(max_length=_LIMIT_STEPS + 1)]] = Field(
        default_factory=dict,
        description="Entry 0 acts from now to the next sample. A list holds its last value.",
        examples=[{"coolant_flow": [15, 16]}],
    )


class ForecastReply(PublicationReply):
    """`sequence`, `sample` and `quality` are of the estimate that it starts from."""

    time: list[str]
    signals: dict[str, Column]


@router.get("/model", response_model=ModelReply)
async def get_model(service: TheService, live: TheSensor, _: Plain) -> Response:
    """The discrete model, with its disturbances, that applies to the state as published."""
    config, latest = live.config, live.feed.latest
    heading = {
        "sensor": config.name,
        "model_id": config.model_id,
        "sequence": latest and latest.sequence,
        "sample_time": config.sample_time / SECOND,
        "disturbances": [s.name for s in config.states if s.role == "disturbance"],
        "dead_times": [s.dead_time / SECOND for s in config.inputs],
        "wraps_at": [s.wraps_at or None for s in config.measurements],
    }
    roles = "states", "inputs", "measurements", "outputs"
    names = {role: [signal.name for signal in getattr(config, role)] for role in roles}
    estimate = latest.estimate if latest else None

    def describe() -> Response:
        if isinstance(config.estimator, FittedEstimator):
            model, more = _fitted_model_at(config, config.estimator, estimate)
        else:
            model, more = _model_at(config, estimate), {}
        matrices = {letter: matrix.tolist() for letter, matrix in vars(model).items()}
        return reply(heading | names | matrices | more)

    return await service.query(describe)


def _fitted_model_at(
    config: SensorConfig, estimator: FittedEstimator, estimate: Estimate | None
) -> tuple[LinearModel, dict[str, _Matrix]]:
    """D has the steady gains, and f makes C x + D u + f the estimate. Also gives the delays."""
    p, u = len(config.measurements), np.array([signal.nominal for signal in config.inputs])
    if estimate is None:
        memory, x = estimator.start().memory, config.initial.x
        y = np.concatenate([steady_values(estimator, memory, at, u[None]) for at in range(p)])
    else:
        memory, x, y, u = estimate.memory, estimate.filtered.x, estimate.values[p:], estimate.u
    D = steady_gains(estimator, memory, u)
    delays = mean_delays(estimator, memory, u) * config.sample_time / SECOND
    model = LinearModel(**vars(config.model) | {"D": D, "f": y - x - D @ u})
    return model, {"delays": delays.tolist()}


def _model_at(config: SensorConfig, estimate: Estimate | None) -> LinearModel:
    """A nonlinear model is linearised at the estimate; before the first, at the initial state."""
    terms = estimate.memory.get("terms") if estimate else None
    if config.terms and terms is not None and np.isfinite(terms).all():
        rows, p = np.vstack([config.model.C, config.model.H]), len(config.model.C)
        rows[config.terms.rows, np.arange(len(terms))] = terms
        return LinearModel(**vars(config.model) | {"C": rows[:p], "H": rows[p:]})
    if config.dynamics is None or (estimate is None and not config.model_problem):
        return config.model
    if estimate is not None and np.isfinite(estimate.filtered.x).all():
        with suppress(FaultError, ModelError), np.errstate(all="ignore"):
            return config.dynamics.linearised(config.model, estimate.filtered.x, estimate.u)
    raise UnavailableError(f"{config.name} has no sound estimate to linearise its model at.")


@router.post("/forecast", response_model=ForecastReply)
async def post_forecast(
    service: TheService, live: TheSensor, body: ForecastBody, _: Plain
) -> Response:
    """The next samples, for planned inputs and with no more readings. Changes nothing."""
    await live.until_loaded()
    config, sensor, latest = live.config, live.sensor, live.feed.latest
    if latest is None:
        raise no_estimate(live)
    times = [sensor.grid.time(sensor.latest + 1 + step) for step in range(body.steps)]
    if times[-1] > LAST_TIME:
        raise InputError("steps: reach past the year 9999. Ask for fewer.")

    def forecast() -> Response:
        signals = columns_of(config, *forecast_signals(sensor, body.steps, body.inputs))
        columns = {"time": [format_time(time) for time in times], "signals": signals}
        return reply(heading_of(config, latest) | columns)

    return await service.query(forecast)
