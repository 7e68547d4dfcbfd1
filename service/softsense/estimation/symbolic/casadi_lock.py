"""Building CasADi expressions while other threads run.

CasADi shares its constants among all expressions, and lets go of the GIL. If one thread frees an
expression while another builds, the process crashes. So builders take turns, the garbage collector
rests meanwhile, and what is no longer needed is freed by the next builder.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TURN = threading.RLock()
retired: list[object] = []


@contextmanager
def building() -> Iterator[None]:
    with _TURN:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            while retired:
                retired.pop()
            yield
        finally:
            if was_collecting:
                gc.enable()
