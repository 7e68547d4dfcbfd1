"""One lab measurement of a running fitted sensor: its estimates, its results and its memory."""

from collections.abc import Mapping

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.interface import (
    GATE_MEMORY,
    INNOVATION,
    SET_ASIDE,
    STREAK,
    Caution,
    LabValues,
)
from softsense.estimation.fitted import tag_state as ts
from softsense.estimation.fitted.caution import (
    MATTERS,
    Ground,
    assess,
    with_sensitivity,
    with_visit,
)
from softsense.estimation.fitted.checked_inputs import Checked, CheckedInputs
from softsense.estimation.fitted.ensemble import Learned
from softsense.estimation.fitted.gaussian_process import Posterior
from softsense.estimation.fitted.lab_model import (
    AGREES,
    LabModel,
    LabRules,
    Occasion,
    Standing,
    Verdict,
    estimates,
    step_responses,
    with_result,
)
from softsense.estimation.fitted.trailing_mean import TrailingMean
from softsense.estimation.kernels.wrapping import turns


class Tracker:
    def __init__(
        self, at: int, model: LabModel, rules: LabRules, inputs: CheckedInputs, grade: int | None
    ) -> None:
        self.model, self.rules, self.ensemble = model, rules, model.ensemble
        self._at, self._inputs, self._grade = at, inputs, grade
        self._sources = np.array([term.input for term in model.terms], np.int64)
        needed = set(self._sources.tolist())
        for formula in reversed(inputs.formulas):
            needed.update(formula.operands.tolist() * (formula.column in needed))
        self.needed = np.array(sorted(needed), np.int64)
        self._responses = step_responses(model.terms)
        self._mean = TrailingMean(rules.window) if rules.window > 1 else None
        self._members = [
            tuple(f"{at}.{i}.{part}" for part in Posterior._fields)
            for i in range(len(model.ensemble.members))
        ]
        self._scores, self._status, self._trailing, *self._ground = (
            f"{at}.{part}" for part in ("scores", "status", "trailing", *Ground._fields)
        )

    def first(self) -> Standing:
        witnessed = self._inputs.usual_ranges()
        witnessed[:, self.needed] = [[-np.inf], [np.inf]]
        ground = Ground(np.full(len(self._inputs.scales), np.nan), self.model.visited, witnessed)
        return Standing(self.ensemble.resumed(self.model.learned), ground)

    def standing(self, memory: Mapping[str, Matrix]) -> Standing:
        posteriors = tuple(Posterior(memory[z], memory[a], memory[c]) for z, a, c in self._members)
        count, calibration, *status = memory[self._status].tolist()
        learned, gate = (
            Learned(posteriors, memory[self._scores], count, calibration),
            memory[GATE_MEMORY],
        )
        ground = Ground(*(memory[key] for key in self._ground))
        return Standing(learned, ground, *status, *gate[[STREAK, INNOVATION], self._at].tolist())

    def keep(self, memory: dict[str, Matrix], standing: Standing) -> None:
        """But for the gate's part, which `take` keeps."""
        learned = standing.learned
        for keys, posterior in zip(self._members, learned.posteriors, strict=True):
            memory.update(zip(keys, posterior, strict=True))
        status = learned.scored, learned.calibration, *standing[2:-2]
        memory[self._scores], memory[self._status] = learned.scores, np.array(status, np.float64)
        memory.update(zip(self._ground, standing.ground, strict=True))

    def after(self, standing: Standing, samples: int, resting: Flags | None) -> Standing:
        return standing.after(samples, resting, self.model.interval)

    def course(
        self, standing: Standing, samples: int, resting: Flags | None
    ) -> tuple[Vector, Flags]:
        """Its age at each of the next samples, and whether it is unconfirmed."""
        ages, left = standing.course(samples, resting, self.model.interval)
        return ages, left > 0

    def steady_points(self, u: Matrix) -> Matrix:
        """For each row of inputs that have stood still."""
        grades = np.zeros(len(u)) if self._grade is None else u[:, self._grade]
        return np.column_stack([self._inputs.standardised(u)[:, self._sources], grades])

    def follow(
        self, memory: dict[str, Matrix], standing: Standing, X: Matrix, checked: Checked
    ) -> Standing:
        """Note some samples, before any estimate or result among them."""
        if self._mean:
            ring = memory[self._trailing] if self._trailing in memory else self._mean.start(X[0])
            memory[self._trailing] = self._mean.extended(ring, X)
        if len(known := standing.ground.sensitivity) and np.isnan(known[0]):
            return self._sensed(standing, X[0], checked.u[0])
        return standing

    def estimates(
        self,
        standing: Standing,
        X: Matrix,
        ages: Vector,
        is_unconfirmed: Flags,
        checked: Checked,
        cautions: Integers | None = None,
    ) -> Matrix:
        """The values, their variances and their biases. `cautions` gains the inputs' bits."""
        found = estimates(self.ensemble, self.rules, standing, X, ages)
        added = self._assess(standing, X, checked, found[1], cautions)
        if standing.offset:
            moved = found[0] + standing.offset_at(ages, self.model.interval) * np.sqrt(added[0])
            found[0] = np.clip(moved, *self.rules.bounds)
        if self._grade is not None:
            is_new = self.ensemble.is_new_grade(standing.learned, X[:, -1])
            is_unconfirmed = is_unconfirmed | is_new
            if cautions is not None:
                cautions[is_new, self._grade] |= int(Caution.OUTSIDE)
        found[1] += added[0] + added[1] + is_unconfirmed * self.ensemble.spread**2
        return found

    def take(
        self,
        memory: dict[str, Matrix],
        standing: Standing,
        x: Vector,
        checked: Checked,
        lab: LabValues,
        number: int,
    ) -> tuple[Standing, Verdict]:
        """Result `number`, drawn at the last sample that was followed."""
        value, noise = float(lab.value[number]), float(lab.variance[number])
        trailing = (
            np.append(self._mean.mean(memory[self._trailing])[:-1], x[-1]) if self._mean else x
        )
        logged = value
        if period := self.rules.period:
            mean = estimates(self.ensemble, self.rules, standing, x[None], np.array([standing.age]))
            value -= turns(value - float(mean[0, 0]), period)
        shift = self._hear_suspects(memory, standing, x, trailing, checked, value, noise)
        doubt, unknown = self._assess(standing, x[None], checked, np.ones(1), None)[:, 0].tolist()
        is_starting = standing.unconfirmed > 0
        is_trusted = lab.trusted is not None and bool(lab.trusted[number])
        standing, verdict = with_result(
            self.ensemble,
            self.rules,
            standing,
            x + shift,
            trailing + shift,
            value,
            noise,
            Occasion(self.model.interval, doubt, unknown, is_trusted),
        )
        if not (verdict.is_aside or is_starting):
            error = max(abs(verdict.innovation) - AGREES * verdict.healthy_std, 0.0)
            z = np.where(checked.verdicts[0] <= ts.IN_DOUBT, checked.z[0], 0)
            ground = with_visit(standing.ground, x, z, unknown, error)
            standing = self._sensed(standing._replace(ground=ground), x, checked.u[0])
        if lab.time is not None and (int(lab.time[number]), logged) == self.model.last_result:
            # It is being shown the history that it was fitted to, which must not count twice.
            standing = Standing(self.model.learned, standing.ground)
            verdict = verdict._replace(is_aside=False)
        memory[GATE_MEMORY] = gate = memory[GATE_MEMORY].copy()
        gate[[STREAK, INNOVATION], self._at] = standing.streak, standing.innovation
        gate[SET_ASIDE, self._at] += verdict.is_aside
        return standing, verdict

    def _hear_suspects(
        self,
        memory: dict[str, Matrix],
        standing: Standing,
        x: Vector,
        trailing: Vector,
        checked: Checked,
        value: float,
        noise: float,
    ) -> Vector:
        """Whether the result bears out the readings that were replaced, each alone or all at once.

        Returns how far the terms move for those that are now accepted.
        """
        if standing.unconfirmed or not (checked.verdicts[0] >= ts.SUSPECT).any():
            return np.zeros(len(x))
        columns, to_replaced, to_read = self._inputs.suspects(memory)
        if not len(columns):
            return np.zeros(len(x))
        moves, u = to_read - to_replaced, checked.u[0]
        cases = np.vstack([0 * u, moves, moves.sum(axis=0)]) + to_replaced.sum(axis=0)
        x = trailing if self.rules.averaged_over > 1 else x
        X, ages = x + self._shifts(u, cases), np.full(len(cases), standing.age)
        means, variances, biases = estimates(self.ensemble, self.rules, standing, X, ages)
        errors, effect = np.clip(value - means, -1e100, 1e100), means[1:] - means[0]
        # The bias may have taken up a drift before it was seen, which must not speak for the drift.
        is_drift = checked.verdicts[0, columns] == ts.DRIFTING
        taken_up = _towards(-biases[0], effect) * np.append(is_drift, is_drift.any())
        squares = np.array([errors[0] - _towards(errors[0], taken_up), errors[1:]]) ** 2
        # A result that fits neither must not decide between them.
        ratios = (squares[0] - squares[1]) / 2 / max(variances[0] + noise, squares.min())
        evidence = ratios[:-1] if ratios[-1] < ratios[:-1].max() + 1 else ratios[-1]
        effects = standing.ground.sensitivity[columns] * np.abs(moves).sum(axis=1)
        is_harmless = effects < MATTERS * variances[0] ** 0.5
        is_accepted = self._inputs.judge(memory, evidence, is_harmless)
        return np.asarray(is_accepted @ self._shifts(u, to_read))

    def _assess(
        self,
        standing: Standing,
        X: Matrix,
        checked: Checked,
        variance: Vector,
        cautions: Integers | None,
    ) -> Matrix:
        bits = np.zeros(checked.u.shape, np.int64) if cautions is None else cautions
        spread = self.ensemble.spread
        return assess(standing.ground, self._sources, X, *checked[1:], variance, spread, bits)

    def _sensed(self, standing: Standing, x: Vector, u: Vector) -> Standing:
        units = np.eye(len(u))[self.needed]
        moves = self._shifts(u, np.vstack([units, -units])).clip(-3, 3)
        moves = moves * self._responses[:, None]
        ground, learned = standing.ground, standing.learned
        return standing._replace(
            ground=with_sensitivity(ground, self.ensemble, learned, x, self.needed, moves)
        )

    def _shifts(self, u: Vector, moves: Matrix) -> Matrix:
        """Of the points, for each row of lasting moves in the inputs."""
        shifts = self._inputs.displacements(u, moves)[:, self._sources]
        return np.column_stack([shifts, np.zeros(len(moves))])


def _towards(value: float, ends: Vector) -> Vector:
    """The value, held between 0 and each end."""
    return np.asarray(np.clip(value, np.minimum(ends, 0), np.maximum(ends, 0)))
