"""Choosing the terms of the curved model, and with them the inputs that the sensor needs.

The linear search proposes each input's lag and dead time. A Gaussian process is fitted to all of
them. Inputs then go one at a time, the weakest first, while that costs little marginal likelihood.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.estimation.core.arrays import Vector
from softsense.estimation.fitted.transforms import Transform
from softsense.offline.fitting.candidates import Shape
from softsense.offline.fitting.lab_history import LabHistory, Term, squashed
from softsense.offline.fitting.process_fit import (
    Covariance,
    Process,
    ProcessFit,
    fit_process,
    precision_of,
)
from softsense.offline.fitting.term_search import TermSearch

CURVED_KNEE = 3.0
_MOST_SEARCHED = 1000  # results
_WORTH = 1.0  # the log-likelihood that an input must add
_MOST_SHIFT = 0.25  # of the errors' size: how far all that go may move the predictions
_MOST_PASSES = 5
_MOST_REFINED, _MOST_TRIED = 8, 300  # terms; and results on which their shapes are tried


@dataclass(frozen=True)
class LinearFit:
    """What the linear search found. A term's input is its place in the history."""

    terms: list[Term]
    weights: Vector  # for the result in its own unit, at its median
    pooled: dict[Term, float]  # prior variances
    proposed: list[Term]  # at least one for each input
    cost: float  # minus the log of the evidence for the results in their own unit


@dataclass(frozen=True)
class CurvedFit:
    terms: list[Term]
    process: Process
    fit: ProcessFit

    @property
    def sources(self) -> list[int]:
        return sorted({source for source, _ in self.terms})


def search_linear(
    history: LabHistory,
    sources: Sequence[int],
    transform: Transform,
    progress: Callable[[float], None],
) -> LinearFit:
    history = history.take(history.some(_MOST_SEARCHED))
    results = history.results(transform)
    search = TermSearch(history.candidates(sources), len(sources), results)
    best = search.run(progress)
    usual = best.groups[0].shape if best.groups else Shape(0, 0.0)
    proposed = dict.fromkeys([*best.terms, *search.curved_terms(best)])
    seen = {source for source, _ in proposed}
    proposed |= dict.fromkeys((at, usual) for at in range(len(sources)) if at not in seen)
    scale = history.spread(transform)
    unit = scale / transform.derivative(np.array([np.median(history.values)]))[0]
    return LinearFit(
        [(sources[at], shape) for at, shape in best.terms],
        best.fit.w * unit,
        {(sources[at], shape): v * scale**2 for (at, shape), v in search.pooled(best).items()},
        sorted((sources[at], shape) for at, shape in proposed),
        best.cost - float(np.log(transform.derivative(history.values) / scale).sum()),
    )


def fit_curved(
    history: LabHistory, terms: list[Term], transform: Transform, start: CurvedFit | None = None
) -> CurvedFit:
    """From the hyperparameters of `start`, and the sizes of those terms that it has too."""
    process = history.process(terms, transform, CURVED_KNEE, is_curved=True)
    if start is None:
        return CurvedFit(terms, process, fit_process(process))
    known = dict(zip(start.terms, start.fit.sizes.tolist(), strict=True))
    sizes = np.array([known.get(term, len(terms) ** -0.5) for term in terms])
    return CurvedFit(terms, process, fit_process(process, replace(start.fit, sizes=sizes), 25))


def against_their_signs(found: CurvedFit, signs: Mapping[int, float]) -> list[int]:
    """Of the inputs whose steady gain has the wrong sign, the worse half."""
    if not signs:
        return []
    process, owners = found.process, np.array([source for source, _ in found.terms])
    weights = found.fit.sizes**2 * (process.z @ precision_of(process, found.fit) @ process.Z)
    gains = {source: sign * weights[owners == source].sum() for source, sign in signs.items()}
    wrong = sorted((source for source in gains if gains[source] < 0), key=gains.__getitem__)
    return wrong[: -(-len(wrong) // 2)]


def without_idle_inputs(
    history: LabHistory,
    found: CurvedFit,
    transform: Transform,
    kept: Collection[int],
    independent: float,
) -> CurvedFit:
    """An input goes if it adds no more than the best of so many `independent` candidates would by
    chance. It also goes if it adds little, while the predictions stay near those of all inputs."""
    reference = None
    for _ in range(_MOST_PASSES):
        covariance, sizes = Covariance(found.process, found.fit.logs), found.fit.sizes
        cost, owners = covariance.cost(sizes), np.array([source for source, _ in found.terms])
        later = slice(len(history.samples) // 4, None)
        if reference is None:
            reference = covariance.innovations()[later]
        for source in sorted({*found.sources} - {*kept}, key=lambda s: sizes[owners == s].max()):
            fewer = sizes * (owners != source)
            tried = covariance.cost(fewer)
            shift = np.linalg.norm(covariance.innovations()[later] - reference)
            is_idle = tried < cost + _WORTH and shift < _MOST_SHIFT * np.linalg.norm(reference)
            chance = math.log(independent / len(np.unique(owners[sizes > 0])))
            if is_idle or (chance > 0 and tried < cost + chance):
                sizes, cost = fewer, tried
        if sizes.all():
            break
        terms = [term for term, size in zip(found.terms, sizes, strict=True) if size]
        found = fit_curved(history, terms, transform, found)
    return found


def with_better_shapes(history: LabHistory, found: CurvedFit, transform: Transform) -> CurvedFit:
    """Each strong term is moved to a lag and dead time nearby, or joined by one, where that pays.

    The linear search may be misled where the response is far from linear.
    """
    few = history.take(history.some(_MOST_TRIED))
    process = few.process(found.terms, transform, CURVED_KNEE, is_curved=True)
    covariance, shapes = Covariance(process, found.fit.logs), few.candidates([])
    terms, sizes = [*found.terms], found.fit.sizes.tolist()

    def cost(terms: list[Term], sizes: list[float]) -> float:
        is_curved = np.array([source not in history.signs for source, _ in terms])
        return covariance.cost(
            np.array(sizes), squashed(few.columns(terms), CURVED_KNEE), is_curved
        )

    for at in np.argsort(-found.fit.sizes)[:_MOST_REFINED].tolist():
        source, shape = terms[at]
        near = [(source, s) for s in shapes.around(shape) if (source, s) not in terms]
        penalty = math.log(len(near) + 1)
        options = [([*terms[:at], new, *terms[at + 1 :]], sizes, penalty) for new in near]
        options += [([*terms, new], [*sizes, sizes[at] / 2], 2 * penalty) for new in near]
        terms, sizes, _ = min([(terms, sizes, 0.0), *options], key=lambda o: cost(*o[:2]) + o[2])
    if terms == found.terms:
        return found
    start = CurvedFit(terms, process, replace(found.fit, sizes=np.array(sizes)))
    better = fit_curved(history, terms, transform, start)
    return better if better.fit.cost < found.fit.cost - _WORTH else found
