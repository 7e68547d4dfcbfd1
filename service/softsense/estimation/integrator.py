"""Integrating over one sample, with the exact Jacobian of the result, at a step of its own choice.

Dormand and Prince's explicit pair is tried first, as a step of it is one cheap call. A stiff plant
goes to CVODES. Each sample starts afresh, so the result depends on nothing but the arguments.
"""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from softsense.estimation.arrays import Matrix, Vector
from softsense.estimation.compiled import Compiled

# Of a step's error against the states' sizes, and of its Jacobian's. A large model is as a rule
# a grid, whose own error is far above the looser pair.
_TOLERANCES, _LARGE_TOLERANCES, _LARGE_FROM = (1e-9, 1e-7), (1e-6, 1e-1), 40
_STIFF_FROM = 40  # a state's own rate, times the sample time
_MOST_TRIES = 300
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_BUILDING = threading.Lock()  # CasADi's symbols are not safe to build in two threads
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
        tolerance, slope_tolerance = _TOLERANCES if self._n < _LARGE_FROM else _LARGE_TOLERANCES
        f, h = casadi.Function("rates", [x, held], [rates]), casadi.SX.sym("h")
        slopes: list[Any] = []
        for weights in _STAGES:
            after = x + h * sum((w * k for w, k in zip(weights, slopes, strict=True)), 0 * x)
            slopes.append(f(after, held))
        error = h * sum(w * k for w, k in zip(_ERROR, slopes, strict=True))
        size = casadi.fabs(x) + sizes
        both = casadi.jacobian(casadi.vertcat(after, error), casadi.vertcat(x, held))
        slope, slope_error = both[: self._n, :], both[self._n :, : self._n]
        # At rest the state has no error at any step, but its Jacobian still has.
        slope_error = casadi.mtimes(casadi.fabs(slope_error), size) / size
        worst = casadi.norm_2(error / size) / tolerance
        self._plain = Compiled([x, held, h], [worst, after])
        self._sloped = Compiled(
            [x, held, h], [worst + casadi.norm_2(slope_error) / slope_tolerance, after, slope]
        )
        own = casadi.diag(casadi.jacobian(rates, x))
        self._rates = Compiled([x, held], [casadi.mmax(casadi.fabs(own)) * span, rates])

    def values(self, x: Vector, held: Vector) -> Vector:
        found = self._explicit(self._plain, x, held, lambda _: None)
        return self._implicit(x, held, sloped=False)[0] if found is None else found

    def slope(self, x: Vector, held: Vector) -> tuple[Vector, Matrix]:
        """The state after the sample, and its Jacobian by x and then by `held`."""
        n, steps = self._n, list[Matrix]()
        found = self._explicit(self._sloped, x, held, steps.append)
        if found is None:
            return self._implicit(x, held, sloped=True)
        total = steps[0].reshape(n, self._width)
        for flat in steps[1:]:
            step = flat.reshape(n, self._width)
            total = step[:, :n] @ total
            total[:, n:] += step[:, n:]
        return found, total

    def _explicit(
        self, attempt: Compiled, x: Vector, held: Vector, keep: Callable[[Vector], None]
    ) -> Vector | None:
        """None if the plant is too stiff."""
        n, left, h = self._n, self._span, self._span
        for tries in range(_MOST_TRIES):
            out = attempt(x, held, (h,))
            error = float(out[0])
            if error <= 1:
                x, left = out[1 : n + 1], left - h
                keep(out[n + 1 :])
                if left <= 1e-12 * self._span:
                    return x
            elif not tries or h < 1e-9 * self._span:
                here = self._rates(x, held)
                if not np.isfinite(here[1:]).all() or (tries and math.isnan(error)):
                    raise GaveUpError(x, x + 2 * h * here[1:])
                if here[0] > _STIFF_FROM or tries:
                    return None
            h *= min(5.0, max(0.1, 0.85 * (error + 1e-10) ** -0.2)) if error < math.inf else 0.1
            h = left / math.ceil(left / h - 1e-9)
        return None

    def _implicit(self, x: Vector, held: Vector, *, sloped: bool) -> tuple[Vector, Matrix]:
        try:
            with self._lock:
                with _BUILDING:
                    plain, with_slope = self._cvodes
                # Alone first, since a failure inside another function floods the log.
                after = plain(x0=x / self._sizes, p=held)["xf"].full().ravel() * self._sizes
                slope = with_slope(np.concatenate([x, held])).full() if sloped else after
            if np.isfinite(after).all() and np.isfinite(slope).all():
                return after, slope
        except RuntimeError:
            pass
        raise GaveUpError(x, x + self._span * self._rates(x, held)[1:])

    @cached_property
    def _cvodes(self) -> tuple[Any, Any]:
        """The solver, for states in units of their sizes; and the Jacobian of its result."""
        x, held, rates = self._symbols
        scaled = casadi.substitute(rates, x, x * self._sizes) / self._sizes
        problem = {"x": x, "p": held, "ode": scaled}
        solver = casadi.integrator("cvodes", "cvodes", problem, 0, self._span, _CVODES)
        point = casadi.MX.sym("point", self._width)
        after = solver(x0=point[: self._n] / self._sizes, p=point[self._n :])["xf"] * self._sizes
        slope = casadi.jacobian(after, point, {"allow_reverse": False})
        return solver, casadi.Function("slope", [point], [slope])
