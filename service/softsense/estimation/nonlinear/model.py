"""A nonlinear model for the library: equations in text, or a CasADi function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from softsense.common.errors import InputError
from softsense.estimation.core.arrays import Vector, checked, square
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.symbolic.casadi_lock import building, retired
from softsense.estimation.symbolic.dynamics import Dynamics, least_sizes

Equations: TypeAlias = Mapping[str, str | float] | Callable[[Any, Any], Any]


class NonlinearModel:
    """A model with n states, m inputs, p measurements, q noises and r outputs.

    ::

        x(k+1) = f(x, u) + G w        cov(w) = Q,  cov(v) = R,  cov(w, v) = S
        y(k)   = h(x, u) + v
        z(k)   = g(x, u)

    Parameters
    ----------
    derivatives, next : dict or callable
        One of the two: the states' rates, which are integrated over `sample_time`; or f itself.
        A dict has an equation for each state, by name and in order, in the language of sensor
        files. A `casadi.Function`, or any function, gets the CasADi vectors x and u.
    measure, outputs : dict or callable
        h and, optionally, g; in either form.
    inputs : sequence of str, or int
        Their names, for equations; or how many there are. A `casadi.Function` knows that itself.
    define : dict, optional
        Named terms and constants that the equations may use, in any order.
    sample_time : float
        For `derivatives`, in their unit of time.
    Q, R, G, S : array_like
        As for a `LinearModel`. They are of one sample.

    Raises
    ------
    ModelError
        If an equation cannot be read, or a shape is wrong.
    """

    _retired = retired  # which a module's globals may no longer name at exit

    def __init__(
        self,
        *,
        measure: Equations,
        Q: ArrayLike,
        R: ArrayLike,
        derivatives: Equations | None = None,
        next: Equations | None = None,
        outputs: Equations | None = None,
        inputs: Sequence[str] | int | None = None,
        define: Mapping[str, str | float] | None = None,
        sample_time: float | None = None,
        G: ArrayLike | None = None,
        S: ArrayLike | None = None,
    ) -> None:
        import casadi  # slow to import, and linear models need none of it

        moves, key = (next, "next") if derivatives is None else (derivatives, "derivatives")
        if moves is None or (derivatives is not None and next is not None):
            raise ModelError("derivatives", "or next must be given, and not both.")
        if key == "derivatives" and not 0 < (sample_time or 0) < np.inf:
            raise ModelError("sample_time", "must be above 0, in the time unit of derivatives.")
        self._span = float(sample_time or 0) if key == "derivatives" else None
        n = len(square("Q", Q)) if G is None else len(checked("G", G, (None, None)))
        states = list(moves) if isinstance(moves, Mapping) else []
        n = len(states) or n
        if inputs is None:
            is_sized = isinstance(moves, casadi.Function) and moves.n_in() > 1
            inputs = moves.numel_in(1) if is_sized else 0  # type: ignore[union-attr]
        names = (
            [] if isinstance(inputs, int) else [inputs] if isinstance(inputs, str) else [*inputs]
        )
        m = inputs if isinstance(inputs, int) else len(names)
        groups = {key: moves, "measure": measure, "outputs": outputs or {}}
        with building():
            failure = self._build(n, m, states, names, define or {}, groups)
        if failure:
            raise ModelError(*failure)
        p, r = self._counts
        zeros = {"B": np.zeros((n, m)), "C": np.zeros((p, n)), "H": np.zeros((r, n))}
        self._noise = LinearModel(A=np.eye(n), Q=Q, R=R, G=G, S=S, **zeros)

    def _build(
        self,
        n: int,
        m: int,
        states: list[str],
        inputs: list[str],
        define: Mapping[str, str | float],
        groups: Mapping[str, Equations],
    ) -> tuple[str, str] | None:
        """Returns what is wrong, since an error would keep expressions alive past the lock."""
        import casadi

        from softsense.estimation.symbolic.casadi_dynamics import Equation, Equations
        from softsense.estimation.symbolic.expressions import Scope

        x, u, place = casadi.SX.sym("x", n), casadi.SX.sym("u", m), "define"
        if len({*states, *inputs, *define}) < len(states) + len(inputs) + len(define):
            return "inputs", "and the states and defined terms must each have a name of their own."
        known = {name: x[at] for at, name in enumerate(states)}
        scope = Scope(known | {name: u[at] for at, name in enumerate(inputs)}, define)
        terms, found = list[Equation](), list[list[Equation]]()
        try:
            for name in scope.in_order_of_use({key: str(text) for key, text in define.items()}):
                place = f"define[{name!r}]"
                terms.append(Equation(place, None, scope.define(name, str(define[name]))))
            for key, group in groups.items():
                found.append([])
                for name, text in group.items() if isinstance(group, Mapping) else ():
                    place = f"{key}[{name!r}]"
                    found[-1].append(Equation(place, name, scope.parse(str(text))))
                if not isinstance(group, Mapping):
                    place = key
                    column = _called(group, x, u)
                    found[-1] = [Equation(f"{key}[{i}]", None, e) for i, e in enumerate(column)]
        except InputError as error:
            return place, str(error)
        if len(found[0]) != n:
            return next(
                iter(groups)
            ), f"gives {len(found[0])} values, but Q or G is for {n} states."
        self._counts, self._built = (len(found[1]), len(found[2])), dict[bytes, Dynamics]()
        reads, none = found[1] + found[2], casadi.SX.sym("s", 0)
        self._equations = Equations(x, none, u, terms, found[0], reads, np.zeros((n, 0)))
        return None

    def __del__(self) -> None:
        self._retired.append(vars(self).copy())

    def _dynamics(self, prior: Belief) -> Dynamics:
        """The prior sets the integrator's scales; to a power of ten, so that few are ever built."""
        from softsense.estimation.symbolic.casadi_dynamics import SymbolicDynamics

        sizes: Vector = 10 ** np.floor(np.log10(least_sizes(self._noise, prior)))
        with building():
            if (key := sizes.tobytes()) not in self._built:
                self._built[key] = SymbolicDynamics(self._equations, self._span, sizes)
            return self._built[key]


def _called(function: Any, x: Any, u: Any) -> list[Any]:
    import casadi

    takes_x_alone = isinstance(function, casadi.Function) and function.n_in() == 1
    try:
        value = function(x) if takes_x_alone else function(x, u)
        is_listed = isinstance(value, list | tuple | np.ndarray)
        column = casadi.vec(casadi.SX(casadi.vertcat(*value) if is_listed else value))
        casadi.Function("check", [x, u], [column])
    except (RuntimeError, NotImplementedError, TypeError, IndexError) as error:
        reason = str(error).strip().splitlines()[-1][:200]
        raise InputError(
            f"must be a dict of equations, or take the CasADi vectors x of {x.numel()} and u of "
            f"{u.numel()}, and give one made of them. It failed with: {reason}"
        ) from None
    entries = [column[at] for at in range(column.numel())]
    if any(entry.is_constant() and not entry.is_regular() for entry in entries):
        raise InputError("gives NaN. Use casadi's functions, not those of math.")
    return entries
