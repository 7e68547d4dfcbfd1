"""What the commands share: warnings, and a clean stop."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Iterable

from threadpoolctl import threadpool_limits


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(message, file=sys.stderr)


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

    # Sensors have threads of their own. After each small product, BLAS's would spin beside them.
    with threadpool_limits(1):
        asyncio.run(main())
