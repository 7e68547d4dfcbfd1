"""How far long work has come, for whoever cares to watch."""

from collections.abc import Callable
from contextvars import ContextVar

watcher: ContextVar[Callable[[str, float], None] | None] = ContextVar("watcher", default=None)


def report_progress(task: str, share: float) -> None:
    """`share` is from 0 to 1."""
    if (show := watcher.get()) is not None:
        show(task, min(share, 1.0))
