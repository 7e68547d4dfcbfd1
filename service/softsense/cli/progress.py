"""A progress bar on standard error, where that is a terminal."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from softsense.common.progress import watcher

_SHOWN_AFTER = 0.5  # seconds


@contextmanager
def progress_bar() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        row, began = bar.add_task("", total=1.0, visible=False), time.monotonic()

        def show(task: str, share: float) -> None:
            is_long = time.monotonic() - began > _SHOWN_AFTER
            bar.update(row, description=task, completed=min(share, 0.999), visible=is_long)

        token = watcher.set(show)
        try:
            yield
        finally:
            watcher.reset(token)
