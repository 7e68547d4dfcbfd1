"""Choosing a regression's terms, by their evidence less a penalty for having looked for them.

A group of terms shares one prior variance. It is one input through one lag and dead time, which
suits a plant with a few real causes; or all the inputs through the same, which suits one whose
inputs move together. Groups are added, moved and dropped while that pays. The models that came
near the best then pool their priors, so that no close call is taken for a fact.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.offline.fitting.candidates import Candidates, Shape
from softsense.offline.fitting.marginal_likelihood import (
    STARTS,
    Hyperparameters,
    MarginalLikelihoodFit,
    Results,
    left_out_errors,
    maximise,
    whiten,
)

_PENALTY = 1.25  # of a group, in logs of the number of groups like it
_CONVINCING = 2.0  # the log-evidence by which the inputs must beat having none
_MOST_STEPS, _PATIENCE = 16, 3
_MOST_TERMS, _MOST_POOLED = 120, 60
_POOL_WIDTH = 3.0  # in log-evidence; wide, since no real plant is exactly any of these models
_OUTLYING, _REWEIGHED_STEPS = 2.5, 4  # deviations; a result further out counts as if that far
_NEGLIGIBLE = 1e-3  # a prior variance, against that of the errors
_SCALES = np.arange(-12, 5, 0.5)


class Group(NamedTuple):
    inputs: tuple[int, ...]
    shape: Shape


@dataclass(frozen=True)
class Model:
    groups: tuple[Group, ...]
    terms: list[tuple[int, Shape]]
    fit: MarginalLikelihoodFit
    penalty: float

    @property
    def cost(self) -> float:
        return self.fit.cost + self.penalty


class TermSearch:
    """While it runs, outlying results lose weight, so that no term is chosen to explain a spike."""

    def __init__(self, candidates: Candidates, inputs: int, results: Results) -> None:
        self._candidates, self._all, self.results = candidates, tuple(range(inputs)), results
        self._seen: dict[frozenset[Group], Model] = {}

    def run(self, on_progress: Callable[[float], None]) -> Model:
        best = model = min((self._fit((), start, []) for start in STARTS), key=_cost)
        table, failures = self._candidates.table(self._candidates.shapes, self._all), 0
        for step in range(_MOST_STEPS if self._all else 0):
            on_progress(1 - 0.8**step)
            if not (grown := list(self._grown(model, table))):
                break
            model = min(grown, key=_cost)
            if step < _REWEIGHED_STEPS:
                model = self._reweighed(model)
                best = self._seen[frozenset(best.groups)]
            refined = self._refined(model)
            if refined.cost < best.cost - 0.01 or len(refined.groups) == len(model.groups):
                model = refined
            best, failures = (model, 0) if model.cost < best.cost - 0.01 else (best, failures + 1)
            if failures == _PATIENCE or len(model.terms) > _MOST_TERMS:
                break
        best, none = min(self._seen.values(), key=_cost), self.without_inputs
        return best if best.cost < none.cost - _CONVINCING else none

    @property
    def without_inputs(self) -> Model:
        return self._seen[frozenset()]

    def errors(self, model: Model) -> tuple[Vector, Vector]:
        return left_out_errors(self._candidates.columns(model.terms), self.results, model.fit)

    def curved_terms(self, model: Model) -> list[tuple[int, Shape]]:
        """Those whose square would add much, at most one for each input. An input with an optimum
        in the middle of its range shows in no straight line."""
        shapes = self._candidates.shapes
        if not self._all:
            return []
        table = self._candidates.table(shapes, self._all)
        table = np.minimum(((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12)) ** 2, 9)
        ((gains, _),) = self._gains(model, table - table.mean(axis=0), [1])
        penalties = np.array([self._penalty(Group((0,), shape)) for shape in shapes])
        net = gains.reshape(len(shapes), -1) - penalties[:, None]
        return [
            (at, shapes[net[:, at].argmax()]) for at in self._all if net[:, at].max() > _CONVINCING
        ]

    def pooled(self, best: Model) -> dict[tuple[int, Shape], float]:
        """Each term's prior variance, averaged over the good models."""
        prior: dict[tuple[int, Shape], float] = {}
        total = 0.0
        for model in sorted(self._seen.values(), key=_cost) if best.groups else ():
            behind = (model.cost - best.cost) / _POOL_WIDTH
            if behind < 3 and len({*prior, *model.terms}) <= max(_MOST_POOLED, len(best.terms)):
                total += math.exp(-behind)
                for term, variance in zip(model.terms, model.fit.prior.tolist(), strict=True):
                    prior[term] = prior.get(term, 0.0) + math.exp(-behind) * variance
        least = _NEGLIGIBLE * best.fit.hyperparameters.short_term_variance * total
        return {term: prior[term] / total for term in sorted(prior) if prior[term] > least}

    def _fit(
        self,
        groups: Sequence[Group],
        hyperparameters: Hyperparameters,
        scales: Sequence[float],
        rounds: int = 25,
    ) -> Model:
        terms = sorted({(source, group.shape) for group in groups for source in group.inputs})
        members = [
            [shape == g.shape and source in g.inputs for g in groups] for source, shape in terms
        ]
        fit = maximise(
            self._candidates.columns(terms),
            self.results,
            np.array(members, dtype=np.float64).reshape(len(terms), len(groups)),
            hyperparameters,
            np.array(scales),
            rounds,
        )
        model = Model(tuple(groups), terms, fit, sum(map(self._penalty, groups)))
        self._seen[frozenset(groups)] = min(
            self._seen.get(frozenset(groups), model), model, key=_cost
        )
        return model

    def _penalty(self, group: Group) -> float:
        (dead_time, lag), choices = group.shape, self._candidates
        which = math.log(len(self._all)) if len(group.inputs) == 1 else 0.0
        lags = math.log(len(choices.lags)) * (1 if lag else 0.5)
        return _PENALTY * (which + lags + (math.log(len(choices.delays)) if dead_time else 0))

    def _grown(self, model: Model, table: Matrix) -> Iterator[Model]:
        """With each of the two most promising new groups of each kind."""
        shapes, width = self._candidates.shapes, len(self._all)
        kinds = [[Group((source,), shape) for shape in shapes for source in self._all]]
        kinds += [[Group(self._all, shape) for shape in shapes]] * (width > 1)
        gains = self._gains(model, table, [len(groups[0].inputs) for groups in kinds])
        for groups, (gain, scale) in zip(kinds, gains, strict=True):
            order = np.argsort(
                np.array([*map(self._penalty, groups)]) - gain, kind="stable"
            ).tolist()
            for at in [
                at for at in order[: len(model.groups) + 2] if groups[at] not in model.groups
            ][:2]:
                scales = [*model.fit.scales, scale[at]]
                yield self._fit([*model.groups, groups[at]], model.fit.hyperparameters, scales)

    def _refined(self, model: Model) -> Model:
        """Each group in turn is kept, dropped, moved to the best shape nearby, or cut down to the
        input that does most in it."""
        for at in reversed(range(len(model.groups))):
            groups, hyperparameters, scales = (
                [*model.groups],
                model.fit.hyperparameters,
                [*model.fit.scales],
            )
            group, _ = groups.pop(at), scales.pop(at)
            without = self._fit(groups, hyperparameters, scales, 0)
            sizes = dict(zip(model.terms, np.abs(model.fit.w).tolist(), strict=True))
            strongest = max(group.inputs, key=lambda source: sizes[source, group.shape])
            options = [model, self._fit(groups, hyperparameters, scales)]
            for inputs in dict.fromkeys([group.inputs, (strongest,)]):
                shapes = self._candidates.near(group.shape, finely=len(inputs) == 1)
                table = self._candidates.table(shapes, inputs)
                ((gain, scale),) = self._gains(without, table, [len(inputs)])
                moves = [Group(inputs, shape) for shape in shapes]
                best = int(np.argmax(gain - [*map(self._penalty, moves)]))
                if moves[best] not in model.groups:
                    moved = [*groups[:at], moves[best], *groups[at:]]
                    starts = [*scales[:at], scale[best], *scales[at:]]
                    options.append(self._fit(moved, hyperparameters, starts))
            model = min(options, key=_cost)
        return model

    def _gains(
        self, model: Model, table: Matrix, sizes: Sequence[int]
    ) -> Iterator[tuple[Vector, Vector]]:
        """For each run of `size` columns: about what it would add to the log-evidence, with the
        errors' scale free to shrink; and at what prior variance."""
        fit, results, count = model.fit, self.results, len(table)
        own = np.column_stack([self._candidates.columns(model.terms), results.y])
        W = whiten(own, results, fit.hyperparameters)[0]
        new = whiten(table.reshape(count, -1), results, fit.hyperparameters)[0].T
        e = W[:, -1] - W[:, :-1] @ fit.w
        spreads, axes = np.linalg.eigh(fit.P)
        known, pull = new @ (W[:, :-1] @ (axes * np.sqrt(np.maximum(spreads, 0)))), new @ e
        for size in sizes:
            blocks = [part.reshape(len(new) // size, size, part.shape[1]) for part in (new, known)]
            whole, explained = (block @ block.transpose(0, 2, 1) for block in blocks)
            news, axes = np.linalg.eigh(whole - explained)
            pulls = np.einsum("gij,gi->gj", axes, pull.reshape(-1, size)) ** 2
            prior = np.exp(_SCALES)[:, None, None]
            widened = 1 + prior * np.maximum(news, 0)
            left = 1 - (prior * pulls / widened).sum(axis=2) / max(e @ W[:, -1], 1e-300)
            gain = -(np.log(widened).sum(axis=2) + count * np.log(np.maximum(left, 1e-6))) / 2
            yield gain.max(axis=0), _SCALES[gain.argmax(axis=0)]

    def _reweighed(self, model: Model) -> Model:
        """Also refits the models seen so far, so that their costs stay comparable."""
        for _ in range(3):
            errors, variances = self.errors(model)
            excess = np.maximum((errors / _OUTLYING) ** 2 - variances, 0)
            self.results = self.results._replace(
                excess=excess / model.fit.hyperparameters.short_term_variance
            )
            model = self._fit(model.groups, model.fit.hyperparameters, [*model.fit.scales])
        earlier, self._seen = self._seen, {frozenset(model.groups): model}
        for other in earlier.values():
            self._fit(
                other.groups,
                other.fit.hyperparameters,
                [*other.fit.scales],
                8 if other.groups else 40,
            )
        return model


def _cost(model: Model) -> float:
    return model.cost
