"""A client for controllers: one sensor's model and state over HTTP, as arrays."""

import operator
import ssl
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, Self
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array = NDArray[np.float64]
_REQUEST_SECONDS = 30.0
_RETRY_SECONDS = 0.25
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


class Client:
    """For the sensor of that name, at a service such as ``http://127.0.0.1:8000``.

    `token` is the secret of a read token. `trusted` is a PEM file with the certificate of an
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


def _state(found: dict[str, Any]) -> State:
    fields = {key: found[key] for key in ("sequence", "sample", "cause", "quality", "model_id")}
    fields |= {key: _array(found[key]) for key in ("x", "P", "w", "x_next", "P_next", "u")}
    return State(
        time=datetime.fromisoformat(found["time"]),
        reasons=tuple(reason["message"] for reason in found["reasons"]),
        names=tuple(found["names"]),
        **fields,
    )
