"""Calling a CasADi function through its buffers, which costs a twentieth of an ordinary call."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from softsense.estimation.core.arrays import Vector


class Compiled:
    """One vector in and one out. A matrix among the results is laid out row by row."""

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        flat = casadi.densify(casadi.vertcat(*(casadi.vec(casadi.SX(r).T) for r in results)))
        self.function = casadi.Function("f", [casadi.vertcat(*arguments)], [flat])
        self._local = threading.local()

    def __call__(self, *arguments: Any) -> Vector:
        try:
            _, evaluate, given, found = self._local.buffers
        except AttributeError:
            buffer, evaluate = self.function.buffer()
            given, found = np.zeros(self.function.nnz_in(0)), np.zeros(self.function.nnz_out(0))
            buffer.set_arg(0, memoryview(given.data))
            buffer.set_res(0, memoryview(found.data))
            self._local.buffers = buffer, evaluate, given, found
        np.concatenate(arguments, out=given)
        evaluate()
        return found.copy()  # type: ignore[no-any-return]
