"""Integrating over one sample, with the exact Jacobian of the result, at a step of its own choice.

Dormand and Prince's explicit pair is tried first, in a compiled loop. A stiff plant
goes to CVODES. Each sample starts afresh, so the result depends on nothing but the arguments.
"""

import threading
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.symbolic.casadi_call import Compiled
from softsense.estimation.symbolic.casadi_lock import building
from softsense.estimation.symbolic.casadi_tape import record
from softsense.estimation.symbolic.dormand_prince import TOO_STIFF, System, integrate_once

# Of a step's error against the states' sizes, and of its Jacobian's. A large model is as a rule
# a grid, whose own error is far above the looser pair.
_TOLERANCES, _LARGE_TOLERANCES, _LARGE_FROM = (1e-9, 1e-7), (1e-6, 1e-1), 40
_CVODES = {
    "reltol": 1e-10,
    "abstol": 1e-10,
    "max_num_steps": 5000,  # a plant that runs away uses them all, at every sample
    "fsens_err_con": True,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


class GaveUpError(ArithmeticError):
    """`near` is the last state that was reached, and `beyond` where its rates point."""

    def __init__(self, near: Vector, beyond: Vector) -> None:
        self.near, self.beyond = near, beyond


class Integrator:
    """For dx/dt = rates(x, held), given as CasADi symbols. `sizes` are the states' least sizes."""

    def __init__(self, x: Any, held: Any, rates: Any, span: float, sizes: Vector) -> None:
        self._symbols, self._span, self._sizes = (x, held, rates), span, sizes
        self._n, self._width = x.numel(), x.numel() + held.numel()
        self._lock = threading.Lock()
        self._rates = Compiled([x, held], [rates])
        point = casadi.vertcat(x, held)
        plain, with_jacobian = (record(point, rates, with_jacobian=on) for on in (False, True))
        tolerances = _TOLERANCES if self._n < _LARGE_FROM else _LARGE_TOLERANCES
        self.system = (
            plain and with_jacobian and System(plain, with_jacobian, span, sizes, *tolerances)
        )

    def values(self, x: Vector, held: Vector) -> Vector:
        found = self._explicit(x, held, 0)
        return (found or self._implicit(x, held, with_jacobian=False))[0]

    def jacobian(self, x: Vector, held: Vector) -> tuple[Vector, Matrix]:
        """The state after the sample, and its Jacobian by x and then by `held`."""
        return self._explicit(x, held, self._width) or self._implicit(x, held, with_jacobian=True)

    def _explicit(self, x: Vector, held: Vector, columns: int) -> tuple[Vector, Matrix] | None:
        """None if the plant is too stiff."""
        if self.system is None:
            return None
        point, jacobian = np.concatenate([x, held]), np.empty((self._n, columns))
        h = integrate_once(self.system, point, jacobian)
        reached = point[: self._n]
        if h > 0:
            raise GaveUpError(reached, reached + 2 * h * self._rates(reached, held))
        return None if h == TOO_STIFF else (reached, jacobian)

    def _implicit(self, x: Vector, held: Vector, *, with_jacobian: bool) -> tuple[Vector, Matrix]:
        try:
            with self._lock:
                if "_cvodes" not in vars(self):
                    with building():
                        _ = self._cvodes
                plain, differentiated = self._cvodes
                # Alone first, since a failure inside another function floods the log.
                after = plain(x0=x / self._sizes, p=held)["xf"].full().ravel() * self._sizes
                jacobian = (
                    differentiated(np.concatenate([x, held])).full() if with_jacobian else after
                )
            if np.isfinite(after).all() and np.isfinite(jacobian).all():
                return after, jacobian
        except RuntimeError:
            pass
        raise GaveUpError(x, x + self._span * self._rates(x, held))

    @cached_property
    def _cvodes(self) -> tuple[Any, Any]:
        """The solver, for states in units of their sizes; and the Jacobian of its result."""
        x, held, rates = self._symbols
        scaled = casadi.substitute(rates, x, x * self._sizes) / self._sizes
        problem = {"x": x, "p": held, "ode": scaled}
        solver = casadi.integrator("cvodes", "cvodes", problem, 0, self._span, _CVODES)
        point = casadi.MX.sym("point", self._width)
        after = solver(x0=point[: self._n] / self._sizes, p=point[self._n :])["xf"] * self._sizes
        jacobian = casadi.jacobian(after, point, {"allow_reverse": False})
        return solver, casadi.Function("jacobian", [point], [jacobian])
