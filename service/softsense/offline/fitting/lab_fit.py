"""The fit for one lab measurement, from a history that has been cleaned."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.common.errors import InputError
from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.fitted.ensemble import Ensemble
from softsense.estimation.fitted.lab_model import LabModel, LabTerm
from softsense.estimation.fitted.transforms import KINDS, LOG, LOGIT, NONE, Transform, inverse
from softsense.offline.fitting.candidates import Shape
from softsense.offline.fitting.input_selection import (
    CurvedFit,
    LinearFit,
    against_their_signs,
    fit_curved,
    search_linear,
    with_better_shapes,
    without_idle_inputs,
)
from softsense.offline.fitting.lab_errors import (
    likeliest_time_std,
    timing_variances,
    wild_results,
)
from softsense.offline.fitting.lab_history import LabHistory, Term
from softsense.offline.fitting.members import members_of, points_of, sign_rows, taught
from softsense.offline.fitting.preselection import independent_inputs, preselected
from softsense.offline.fitting.process_fit import precision_of

GATE = 4.0
FEWEST_RESULTS = 5
_MOST_FITTED = 600  # results, for the hyperparameters
_RARE = 0.002  # of the results, which do not show that the plant has been there
_LEAST_KEPT = 0.6  # of the results, which gaps in the inputs must leave
_CONVINCING = (
    2.0  # the log-likelihood by which the inputs must beat having none, past their number's
)


@dataclass(frozen=True)
class LabSteering:
    transform: str | None  # None is automatic
    kept: Collection[int]  # inputs
    time_std: float | None  # in samples; None if it is to be found
    is_included: Flags  # for each sample: its results are not to be questioned


@dataclass(frozen=True)
class LabFit:
    model: LabModel
    history: LabHistory  # the results that it was fitted to
    wild: list[int]  # the samples of those that were left out as wild
    denied: list[int]  # the inputs whose given sign the data go against
    unknown: int  # how many were left out because an input was not known
    transform: Transform  # that fits best
    time_std: float
    errors: tuple[float, float]  # of a result that is left out: with the inputs, and with none
    shares: dict[int, float]  # of the estimate's movement, by input


def fit_lab(
    name: str,
    every: LabHistory,
    is_known: Sequence[Flags],
    steering: LabSteering,
    progress: Callable[[float], None],
) -> LabFit:
    def part(start: float, end: float) -> Callable[[float], None]:
        return lambda share: progress(start + share * (end - start))

    sources: Sequence[int] = range(len(every.inputs))
    transforms = _transforms(name, every.values, steering.transform)
    some = every.take(every.some(_MOST_FITTED))
    sources = preselected(some.candidates(sources), some.results(transforms[0]), [*steering.kept])
    history = _where_known(every, is_known, [(source, Shape(0, 0.0)) for source in sources])
    linear = {each: search_linear(history, sources, each, part(0.05, 0.2)) for each in transforms}
    best = min(transforms, key=lambda each: linear[each].cost)

    history = history.take(history.some(_MOST_FITTED))
    found, wild = fit_curved(history, linear[best].proposed, best), list[int]()
    progress(0.3)
    if (is_wild := _wild(history, found, steering)).any():
        wild, history = history.samples[is_wild].tolist(), history.take(~is_wild)
        found = fit_curved(history, found.terms, best, found)
    denied = list[int]()
    while against := against_their_signs(found, every.signs):
        # Their gain is zero, and all else must be fitted to what that leaves unexplained.
        denied += against
        inputs = [0 * row if at in against else row for at, row in enumerate(every.inputs)]
        every, history = replace(every, inputs=inputs), replace(history, inputs=inputs)
        found = fit_curved(history, found.terms, best)
    found = without_idle_inputs(history, found, best, steering.kept, independent_inputs(some))
    none = fit_curved(history, [], best)
    gain = none.fit.cost - found.fit.cost
    if not linear[best].terms and gain < _CONVINCING + math.log(len(every.inputs) + 1):
        found = fit_curved(history, [t for t in found.terms if t[0] in steering.kept], best)
    progress(0.5)

    # With the idle inputs gone, more results can be used, and the lags show more clearly.
    every = every.take(~np.isin(every.samples, wild))
    whole = _where_known(every, is_known, found.terms)
    linear = {
        each: search_linear(whole, found.sources, each, part(0.5, 0.6)) for each in transforms
    }
    history = whole.take(whole.some(_MOST_FITTED))
    found = _final_terms(history, found, linear[best], best)
    errors, variances = _left_out(found)
    unit = 1 / best.derivative(np.array([np.median(history.values)]))[0]
    time_std = steering.time_std
    if time_std is None:
        time_std = likeliest_time_std(history, linear[best], errors * unit, variances * unit**2)
    if time_std:
        timing = (
            timing_variances(whole, linear[best], time_std)
            / (unit * best.derivative(whole.values)) ** 2
        )
        whole = replace(whole, timing=timing)
    progress(0.7)

    history = whole.take(whole.some(_MOST_FITTED))
    curved = {each: fit_curved(history, found.terms, each, found) for each in transforms}
    terms, members = members_of(history, curved if found.terms else {}, linear, transforms[0], best)
    noise = curved[best].fit.values.noise * unit**2
    ensemble = Ensemble(members, sign_rows(terms, every.signs), noise, float(whole.values.std()))
    learned = taught(ensemble, whole, terms, GATE, part(0.8, 1))
    # The hyperparameters have seen these results, so the errors on them flatter.
    chosen = min((len(found.terms) + 2) / len(history.values), 1 / 3)
    learned = learned._replace(calibration=learned.calibration * (1 + chosen) / (1 - chosen))
    last = int(whole.times[-1]), float(whole.values[-1])
    visited = np.quantile(whole.columns(terms), [_RARE, 1 - _RARE], axis=0).reshape(2, len(terms))
    lab_terms = [LabTerm(source, *shape) for source, shape in terms]
    model = LabModel(lab_terms, ensemble, learned, last, whole.interval, visited)
    rms = (
        _rms_left_out(history, curved[best], best),
        _rms_left_out(history, fit_curved(history, [], best, none), best),
    )
    unknown = len(every.samples) - len(whole.samples)
    return LabFit(
        model, whole, wild, denied, unknown, best, time_std, rms, _shares(model, history, terms)
    )


def _upper_bound(values: Vector) -> float | None:
    """For a fraction or a percentage that comes near its end."""
    return next(
        (top for top in (1.0, 100.0) if values.min() >= 0 and 0.9 * top <= values.max() <= top),
        None,
    )


def _transforms(name: str, values: Vector, wanted: str | None) -> list[Transform]:
    """Those to try. The first is the plainest."""
    top = _upper_bound(values)
    if wanted is None:
        kinds = [NONE] + [LOG if top is None else LOGIT] * bool(values.min() >= 0)
    else:
        kinds, top = [KINDS.index(wanted)], 1.0 if values.max() <= 1 else 100.0
        if kinds != [NONE] and (values.min() < 0 or (kinds == [LOGIT] and values.max() > top)):
            needs = "no result below 0" if kinds == [LOG] else "results from 0 to 1, or 0 to 100"
            raise InputError(
                f"--transform {wanted} needs {needs}, but {name} has {values.min():g} to "
                f"{values.max():g}. Use auto, or --exclude those results."
            )
    return [Transform.fitted(kind, values, top or 0.0) for kind in kinds]


def _where_known(
    history: LabHistory, is_known: Sequence[Flags], terms: Sequence[Term]
) -> LabHistory:
    """The results for which no term hangs on a gap, or on the time before the record; or all of
    them, if that would leave too few."""
    samples, settled = history.samples, np.ones(len(history.samples), np.bool_)
    for source, (dead_time, lag) in terms:
        unknown = np.append(-1, np.flatnonzero(~is_known[source]))
        last = unknown[np.searchsorted(unknown, samples, side="right") - 1]
        settled &= samples - last > dead_time + 2 * lag
    is_enough = settled.sum() >= max(_LEAST_KEPT * len(samples), FEWEST_RESULTS)
    return history.take(settled) if is_enough else history


def _wild(history: LabHistory, found: CurvedFit, steering: LabSteering) -> Flags:
    wild = wild_results(precision_of(found.process, found.fit), found.process.z)
    return np.asarray(wild & ~steering.is_included[history.samples])


def _final_terms(
    history: LabHistory, found: CurvedFit, linear: LinearFit, transform: Transform
) -> CurvedFit:
    if not found.terms:
        return fit_curved(history, [], transform, found)
    fits = [
        fit_curved(history, terms, transform, found) for terms in (found.terms, linear.proposed)
    ]
    found = min(fits, key=lambda each: each.fit.cost + len(each.terms))
    return with_better_shapes(history, found, transform)


def _left_out(found: CurvedFit) -> tuple[Vector, Vector]:
    """Each result less what all the others say of it, and the variance of that."""
    Q = precision_of(found.process, found.fit)
    return Q @ found.process.z / Q.diagonal(), 1 / Q.diagonal()


def _rms_left_out(history: LabHistory, found: CurvedFit, transform: Transform) -> float:
    expected = [inverse(transform, z) for z in (found.process.z - _left_out(found)[0]).tolist()]
    return float(np.sqrt(np.mean((history.values - expected) ** 2)))


def _shares(model: LabModel, history: LabHistory, terms: Sequence[Term]) -> dict[int, float]:
    """By how much the estimate's course changes when an input is held at its nominal value."""
    X, owners = points_of(history, terms), np.array([*(source for source, _ in terms), -1])

    def course(X: Matrix) -> Vector:
        return model.ensemble.predict(model.learned, X, np.zeros(len(X))).mean

    whole = course(X)
    moves = {
        s: float(np.std(whole - course(X * (owners != s)))) for s in sorted({*owners[:-1].tolist()})
    }
    return {source: move / (sum(moves.values()) or 1.0) for source, move in moves.items()}
