"""What the commands that run until Ctrl-C share: the log, and a clean stop."""

import asyncio
import logging
import signal
import sys
from collections.abc import Awaitable, Callable, Iterable


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(message, file=sys.stderr)


def start_logging(level: int) -> None:
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z"
    )
    logging.getLogger("softsense").setLevel(level)
    # asyncua reports each retry with a traceback. We report each change of state, once.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    logging.getLogger("uvicorn.error").addFilter(_is_not_cancellation)


def _is_not_cancellation(record: logging.LogRecord) -> bool:
    """A request that is still open at a stop is cut off, which needs no traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def run_until_stopped(work: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    """Run `work`, and set its event at Ctrl-C or SIGTERM."""

    async def main() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        # Not the loop's own signal handlers, which Windows lacks.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(
                number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set)
            )
        await work(stop)

    asyncio.run(main())
