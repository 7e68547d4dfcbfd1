"""A client for one sensor over HTTP: its model, state and history as arrays, and its data."""

import math
import operator
import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, Self
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array = NDArray[np.float64]
_REQUEST_SECONDS = 30.0
_WORK_SECONDS = 300.0  # for a request that may replay a window
_RETRY_SECONDS = 0.25
_MOST_SAMPLES, _MOST_READINGS = 10_000, 200_000  # in a request
_SHAPES = {
    "A": "xx", "B": "xu", "G": "xw", "C": "yx", "D": "yu", "H": "zx",
    "d": "x", "f": "y", "h": "z", "Q": "ww", "R": "yy", "S": "wy",
}  # fmt: skip


class ServiceError(Exception):
    """The service refused a request, or could not be reached; then `status` is None."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """`x`, `P` and `w` are at (k|k); `x_next` and `P_next` at (k+1|k). Missing numbers are NaN."""

    sequence: int
    sample: int
    cause: str
    time: datetime
    quality: Literal["good", "uncertain", "bad"]
    reasons: tuple[str, ...]
    model_id: str
    names: tuple[str, ...]
    x: _Array
    P: _Array
    w: _Array
    x_next: _Array
    P_next: _Array
    u: _Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """``x+ = A x + B u + G w + d``, ``y = C x + D u + f + v``, ``z = H x + h``; all absolute."""

    model_id: str
    sample_time: float  # seconds
    states: tuple[str, ...]
    disturbances: tuple[str, ...]  # among the states
    inputs: tuple[str, ...]
    measurements: tuple[str, ...]
    outputs: tuple[str, ...]
    A: _Array
    B: _Array
    G: _Array
    C: _Array
    D: _Array
    H: _Array
    d: _Array
    f: _Array
    h: _Array
    Q: _Array
    R: _Array
    S: _Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """`values` and `stds` have, by signal name, an entry for each of `times`."""

    sequence: int
    quality: Literal["good", "uncertain", "bad"]
    times: tuple[datetime, ...]
    values: dict[str, _Array]
    stds: dict[str, _Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """`values` and `stds` are by signal name. Missing numbers are NaN."""

    sequence: int
    time: datetime
    quality: Literal["good", "uncertain", "bad"]
    reasons: tuple[str, ...]
    values: dict[str, float]
    stds: dict[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class LabReceipt:
    """`status` says whether the result counts. There is no estimate before the first sample."""

    id: str
    status: str
    replayed_samples: int
    estimate: Estimate | None


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """`quality`, and each array by signal name, has an entry for each of `times`."""

    times: tuple[datetime, ...]
    quality: tuple[str, ...]
    values: dict[str, _Array]
    stds: dict[str, _Array]
    readings: dict[str, _Array]  # if they were asked for


class Client:
    """For the sensor of that name, at a service such as ``http://127.0.0.1:8000``.

    `token` is the secret of a read token, or of a write token to send data.
    `trusted` is a PEM file with the certificate of an
    HTTPS service, or its issuer's, where the system does not know that.
    """

    def __init__(
        self, url: str, sensor: str, *, token: str | None = None, trusted: str | None = None
    ) -> None:
        base = f"{url.rstrip('/')}/v1/sensors/{quote(sensor, safe='')}"
        self._http = httpx.Client(
            base_url=base,
            headers={"Authorization": f"Bearer {token.strip()}"} if token else None,
            verify=ssl.create_default_context(cafile=trusted),
            trust_env=False,  # no office proxy in between
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def model(self) -> Model:
        """Fetch it again when a state's `model_id` differs from its own."""
        found = self._ask("GET", "model")
        roles = "states", "disturbances", "inputs", "measurements", "outputs"
        lists = {"x": "states", "u": "inputs", "y": "measurements", "z": "outputs", "w": "Q"}
        fields: dict[str, Any] = {role: tuple(found[role]) for role in roles}
        for letter, axes in _SHAPES.items():  # an empty matrix loses its shape in JSON
            fields[letter] = _array(found[letter]).reshape([len(found[lists[a]]) for a in axes])
        return Model(model_id=found["model_id"], sample_time=found["sample_time"], **fields)

    def state(self) -> State:
        """The latest state."""
        return _state(self._ask("GET", "state"))

    def states(self, timeout: float) -> Iterator[State]:
        """Each new sample's state, once, starting with the next. A slow reader gets the newest.

        It waits through a restart of the service. Check each state's `quality` before you act.

        Raises
        ------
        TimeoutError
            If no new sample comes for `timeout` seconds. Hold your moves then.
        """
        newest: datetime | None = None
        query: dict[str, float] = {}
        deadline, problem = time.monotonic() + timeout, ""
        while (left := deadline - time.monotonic()) > 0:
            try:
                wait = min(left, _REQUEST_SECONDS) if query else 0
                found = self._ask(
                    "GET",
                    "state",
                    wait + min(left, _REQUEST_SECONDS) / 2 + 1,
                    params=query | {"wait": wait},
                )
            except ServiceError as error:
                if error.status is not None and error.status < 500:
                    raise
                problem = f" {error}"
                query = query or ({"after": 0} if error.status == 503 else {})
                time.sleep(min(_RETRY_SECONDS, left))
                continue
            if found is None:
                continue
            # By time, since a new sample_time numbers the samples anew.
            state = _state(found)
            is_new = state.time > newest if newest else bool(query) and state.cause != "reload"
            query, problem, newest = (
                {"after": state.sequence},
                "",
                max(newest or state.time, state.time),
            )
            if is_new:
                yield state
                deadline = time.monotonic() + timeout
        raise TimeoutError(f"No new sample came in {timeout:g} s.{problem}")

    def forecast(self, steps: int, inputs: Mapping[str, ArrayLike] | None = None) -> Forecast:
        """The next `steps` samples. Entry 0 of an input acts from now to the next sample."""
        plans = {
            name: np.atleast_1d(_array(plan)).tolist() for name, plan in (inputs or {}).items()
        }
        if not all(np.isfinite(plan).all() for plan in plans.values()):
            raise ValueError("A planned input is not a finite number.")
        found = self._ask(
            "POST", "forecast", json={"steps": operator.index(steps), "inputs": plans}
        )
        return Forecast(
            sequence=found["sequence"],
            quality=found["quality"],
            times=tuple(map(datetime.fromisoformat, found["time"])),
            values={name: _array(column["value"]) for name, column in found["signals"].items()},
            stds={name: _array(column["std"]) for name, column in found["signals"].items()},
        )

    def estimate(self) -> Estimate:
        """The latest estimate."""
        return _estimate(self._ask("GET", "estimate"))

    def push(self, time: Any, values: Mapping[str, Any] | None = None) -> Estimate:
        """Send readings, and get the estimate once they are stored. A repeat is harmless.

        Give a time and the readings by name; or a list of such pairs; or a pandas or polars
        frame, with the times as its index or under `time`. None and NaN are missing readings.
        """
        pairs = [(time, values)] if values is not None else _pairs(time)
        samples: list[dict[str, Any]] = [
            {"time": _time(moment), "values": {name: _reading(v) for name, v in own.items()}}
            for moment, own in pairs
        ]
        if not samples:
            raise ValueError("There are no samples to push.")
        samples.sort(key=lambda sample: _order(sample["time"]))
        widest = max(len(sample["values"]) for sample in samples)
        count = max(min(_MOST_SAMPLES, _MOST_READINGS // (widest or 1)), 1)
        for start in range(0, len(samples), count):
            found = self._ask("POST", "samples", _WORK_SECONDS, json=samples[start : start + count])
        return _estimate(found)

    def add_lab_result(
        self,
        measurement: str,
        value: float,
        sampled_at: datetime | str,
        *,
        id: str | None = None,
        std: float | None = None,
        overrule_gate: bool = False,
    ) -> LabReceipt:
        """Send a result, with the time at which its sample was drawn. A repeat counts once."""
        if not (math.isfinite(value) and math.isfinite(std or 0)):
            raise ValueError("A lab result is not a finite number.")
        body = {"measurement": measurement, "value": float(value), "sampled_at": _time(sampled_at)}
        body |= {"id": id, "std": std and float(std), "overrule_gate": bool(overrule_gate)}
        found = self._ask("POST", "lab-results", _WORK_SECONDS, json=body)
        return LabReceipt(
            id=found["id"],
            status=found["status"],
            replayed_samples=found["replayed_samples"],
            estimate=found["estimate"] and _estimate(found["estimate"]),
        )

    def history(
        self,
        start: datetime | str | None = None,
        end: datetime | str | None = None,
        *,
        view: Literal["published", "revised", "smoothed"] = "published",
        max_points: int = 100_000,
        readings: bool = False,
    ) -> History:
        """Past estimates, by default of the last window. Past `max_points` they are thinned."""
        query = {key: _time(t) for key, t in (("from", start), ("to", end)) if t is not None}
        more = {"view": view, "max_points": max_points, "readings": readings}
        found = self._ask("GET", "history", _WORK_SECONDS, params=query | more)
        return History(
            times=tuple(map(datetime.fromisoformat, found["time"])),
            quality=tuple(found["quality"]),
            values={name: _array(column["value"]) for name, column in found["signals"].items()},
            stds={name: _array(column["std"]) for name, column in found["signals"].items()},
            readings={name: _array(own) for name, own in found.get("readings", {}).items()},
        )

    def _ask(self, method: str, route: str, timeout: float = _REQUEST_SECONDS, **more: Any) -> Any:
        try:
            response = self._http.request(method, route, timeout=timeout, **more)
        except httpx.TransportError as error:
            raise ServiceError(f"{self._http.base_url} cannot be reached: {error!r}") from error
        if response.is_success:
            return response.json() if response.content else None
        is_ours = response.headers.get("content-type") == "application/problem+json"
        detail = response.json()["detail"] if is_ours else f"The answer was {response.status_code}."
        raise ServiceError(detail, response.status_code)


def _array(numbers: Any) -> _Array:
    return np.array(numbers, dtype=np.float64)


def _time(moment: Any) -> str:
    """One with no zone is in the sensor's."""
    if isinstance(moment, np.datetime64):
        return str(moment.astype("M8[us]"))
    return moment.isoformat() if isinstance(moment, datetime) else str(moment)


def _order(time: str) -> float:
    try:
        moment = datetime.fromisoformat(time)
    except ValueError:  # the service says what is wrong with it
        return -math.inf
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _reading(value: Any) -> float | str | None:
    """Text is a grade."""
    if isinstance(value, str):
        return value
    if value is None or type(value).__name__ == "NAType":
        return None
    return float(value) if math.isfinite(value) else None


def _pairs(samples: Any) -> Iterable[tuple[Any, Mapping[str, Any]]]:
    if hasattr(samples, "to_dicts"):  # polars
        rows = samples.to_dicts()
    elif hasattr(samples, "notna"):  # pandas
        frame = samples if "time" in samples else samples.rename_axis("time").reset_index()
        rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    elif isinstance(samples, str | datetime):
        raise TypeError("Give the readings too, by name.")
    else:
        return list(samples)
    if rows and "time" not in rows[0]:
        raise ValueError("The frame has no column `time`. Add one.")
    return [(row.pop("time"), row) for row in rows]


def _estimate(found: dict[str, Any]) -> Estimate:
    values, stds = (
        {name: float(_array(own[key])) for name, own in found["signals"].items()}
        for key in ("value", "std")
    )
    return Estimate(
        sequence=found["sequence"],
        time=datetime.fromisoformat(found["time"]),
        quality=found["quality"],
        reasons=tuple(reason["message"] for reason in found["reasons"]),
        values=values,
        stds=stds,
    )


def _state(found: dict[str, Any]) -> State:
    fields = {key: found[key] for key in ("sequence", "sample", "cause", "quality", "model_id")}
    fields |= {key: _array(found[key]) for key in ("x", "P", "w", "x_next", "P_next", "u")}
    return State(
        time=datetime.fromisoformat(found["time"]),
        reasons=tuple(reason["message"] for reason in found["reasons"]),
        names=tuple(found["names"]),
        **fields,
    )
