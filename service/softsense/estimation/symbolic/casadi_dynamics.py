"""A model made of CasADi expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.symbolic.casadi_call import Compiled
from softsense.estimation.symbolic.casadi_lock import retired
from softsense.estimation.symbolic.casadi_tape import record
from softsense.estimation.symbolic.dormand_prince import System
from softsense.estimation.symbolic.dynamics import Dynamics, FaultError, TapedModel
from softsense.estimation.symbolic.integrator import GaveUpError, Integrator


@dataclass(frozen=True)
class Equation:
    label: str  # as a fault names it
    signal: str | None
    expression: Any


@dataclass(frozen=True)
class Equations:
    """The state vector is `x`, which the equations move, and then `slow`, which drifts linearly."""

    x: Any
    slow: Any
    u: Any
    terms: Sequence[Equation]  # what the others are built from, each before those that use it
    moves: Sequence[Equation]  # for each of x: its derivative, or its next value
    reads: Sequence[Equation]
    drift: Matrix  # (x + slow, slow): added to x after the step, and the next value of slow


def _discrete(point: Any, moves: Any, sizes: Vector) -> System | None:
    plain, tape = (record(point, moves, with_jacobian=on) for on in (False, True))
    return plain and tape and System(plain, tape, 0.0, sizes, 0.0, 0.0)


class SymbolicDynamics(Dynamics):
    """`span` is the sample time in the equations' unit, or None if they give next values."""

    _retired = retired  # which a module's globals may no longer name at exit

    def __init__(self, equations: Equations, span: float | None, sizes: Vector) -> None:
        e = self._equations = equations
        self._n = e.x.numel()
        point = casadi.vertcat(e.x, e.slow, e.u)
        moves, reads = (
            casadi.vertcat(casadi.SX(0, 1), *(each.expression for each in group))
            for group in (e.moves, e.reads)
        )
        self._move, self._read = Compiled([point], [moves]), Compiled([point], [reads])
        self._move_jacobian = Compiled([point], [moves, casadi.jacobian(moves, point)])
        self._read_jacobian = Compiled([point], [reads, casadi.jacobian(reads, point)])
        self._terms = Compiled([point], [casadi.SX(0, 1), *(term.expression for term in e.terms)])
        self._integrator = None
        if span is not None and self._n:
            self._integrator = Integrator(e.x, point[self._n :], moves, span, sizes)
        self._drift = np.zeros((len(e.drift), point.numel()))
        self._drift[:, self._n : len(e.drift)] = e.drift
        moving = self._integrator.system if self._integrator else _discrete(point, moves, sizes)
        plain, reading = (record(point, reads, with_jacobian=on) for on in (False, True))
        if moving and reading and plain:
            self.recorded = TapedModel(moving, reading, plain, self._drift)
        state = casadi.vertcat(e.x, e.slow)
        self.curved = frozenset(
            at for at in range(reads.numel()) if not casadi.is_linear(reads[at], state)
        )
        whole = casadi.Function("needs", [point], [moves, reads])
        self.fingerprint = whole.serialize(), span, e.drift.tolist()

    def __del__(self) -> None:
        self._retired.append(vars(self).copy())

    def step(self, points: Matrix, u: Vector) -> Matrix:
        n, after = self._n, points @ self._drift[:, : points.shape[1]].T
        for row, x in enumerate(points):
            if self._integrator is None:
                after[row, :n] += self._checked(self._move(x, u), self._equations.moves, x, u)
                continue
            try:
                after[row, :n] += self._integrator.values(x[:n], np.concatenate([x[n:], u]))
            except GaveUpError as error:
                raise self._why_it_gave_up(error, x, u) from None
        return after

    def read(self, points: Matrix, u: Vector) -> Matrix:
        reads = self._equations.reads
        return np.array([self._checked(self._read(x, u), reads, x, u) for x in points])

    def transition_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        n = self._n
        if self._integrator is None:
            flat = self._checked(self._move_jacobian(x, u), self._equations.moves, x, u)
            moved, jacobian = flat[:n], flat[n:].reshape(n, len(x) + len(u))
        else:
            try:
                moved, jacobian = self._integrator.jacobian(x[:n], np.concatenate([x[n:], u]))
            except GaveUpError as error:
                raise self._why_it_gave_up(error, x, u) from None
            if not np.isfinite(jacobian).all():
                self._checked(self._move_jacobian(x, u), self._equations.moves, x, u)
                raise FaultError("The integrated step has no finite derivative here.")
        after, total = self._drift[:, : len(x)] @ x, self._drift.copy()
        after[:n] += moved
        total[:n] += jacobian
        return after, total

    def measurement_jacobian(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        reads = self._equations.reads
        flat = self._checked(self._read_jacobian(x, u), reads, x, u)
        return flat[: len(reads)], flat[len(reads) :].reshape(len(reads), len(x) + len(u))

    def rate_jacobian(self, x: Vector, u: Vector) -> Matrix:
        """The Jacobian of the derivatives by the states that they move; zero where it has none."""
        n = self._n
        jacobian = self._move_jacobian(x, u)[n:].reshape(n, len(x) + len(u))[:, :n]
        return np.where(np.isfinite(jacobian), jacobian, 0.0)

    def _checked(self, flat: Vector, group: Sequence[Equation], x: Vector, u: Vector) -> Vector:
        """`flat` is the group's values, and perhaps then their Jacobian."""
        if np.isfinite(flat).all():
            return flat
        at = int(np.isfinite(flat).argmin())
        if at >= len(group):
            equation = group[(at - len(group)) // (len(x) + len(u))]
            raise FaultError(f"{equation.label} has no finite derivative here.", equation.signal)
        equation, terms = group[at], self._equations.terms
        broken = np.flatnonzero(~np.isfinite(self._terms(x, u))).tolist()
        cause = f" One term with no value is {terms[broken[0]].label}." if broken else ""
        raise FaultError(
            f"{equation.label} gives {flat[at]}: look for a log or a root of a negative number, "
            f"a division by zero, or an overflow.{cause}",
            equation.signal,
        )

    def _why_it_gave_up(self, error: GaveUpError, x: Vector, u: Vector) -> FaultError:
        moves = self._equations.moves
        try:
            for moved in (error.near, error.beyond):
                point = np.concatenate([moved, x[self._n :]])
                self._checked(self._move_jacobian(point, u), moves, point, u)
        except FaultError as found:
            return found
        fastest = moves[
            int(np.argmax(np.abs(error.beyond - error.near) / (np.abs(error.near) + 1e-300)))
        ]
        return FaultError(
            f"The integrator gave up; {fastest.label} changes fastest. "
            "It may run away, or chatter at a condition.",
            fastest.signal,
        )
