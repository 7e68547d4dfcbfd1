"""The log: one line for each event, as text or JSON, and never a flood."""

import asyncio
import json
import logging
import time
from collections import deque
from datetime import UTC, datetime

_MOST_ALIKE, _WITHIN_SECONDS = 10, 600


def start_logging(level: int, form: str = "text") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if form == "json" else _Text())
    handler.addFilter(_Throttle())
    logging.basicConfig(handlers=[handler])
    logging.raiseExceptions = False  # a log on a full disk must not add to the trouble
    logging.getLogger("softsense").setLevel(level)
    # asyncua reports each retry with a traceback. We report each change of state, once.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    logging.getLogger("uvicorn.error").addFilter(_is_not_cancellation)


def _is_not_cancellation(record: logging.LogRecord) -> bool:
    """A request that is still open at a stop is cut off, which needs no traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


class _Throttle(logging.Filter):
    """A state that flickers is logged a few times, and then counted."""

    def __init__(self) -> None:
        super().__init__()
        self._times: dict[object, deque[float]] = {}
        self._held: dict[object, int] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        fields = [getattr(record, key, None) for key in ("event", "sensor", "subject")]
        is_ours = record.name.startswith("softsense")
        if is_ours and fields[0] in (None, "reloaded", "reload_failed", "lab_changed"):
            return True  # somebody asked for these
        kind = tuple(fields) if is_ours else (record.name, record.pathname, record.lineno)
        times, now = self._times.setdefault(kind, deque(maxlen=_MOST_ALIKE)), time.monotonic()
        if len(times) == _MOST_ALIKE and now - times[0] < _WITHIN_SECONDS:
            self._held[kind] = self._held.get(kind, 0) + 1
            return False
        times.append(now)
        remark = (
            f" ({held:,} like it were not logged.)" if (held := self._held.pop(kind, 0)) else ""
        )
        if len(times) == _MOST_ALIKE and now - times[0] < _WITHIN_SECONDS and not held:
            remark = " (It keeps changing, and is logged less often now.)"
        record.msg, record.args = record.getMessage() + remark, None
        return True


class _Text(logging.Formatter):
    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z")

    def formatMessage(self, record: logging.LogRecord) -> str:
        """Text from a user or a server cannot start a line of its own."""
        line = super().formatMessage(record)
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "event": getattr(record, "event", "message"),
            "sensor": getattr(record, "sensor", None),
            "subject": getattr(record, "subject", None),
            "message": record.getMessage(),
            "traceback": self.formatException(record.exc_info) if record.exc_info else None,
        }
        return json.dumps({key: value for key, value in fields.items() if value is not None})
