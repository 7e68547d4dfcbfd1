"""A regression for one lab measurement, in the plant's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from softsense.common.errors import InputError, counted, listed
from softsense.common.progress import report_progress
from softsense.config.schema import Signal
from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector, root_of
from softsense.offline.identification.candidates import Candidates, Shape
from softsense.offline.identification.inputs import HeldHistory, rounded
from softsense.offline.identification.marginal_likelihood import Results, maximise
from softsense.offline.identification.term_search import TermSearch
from softsense.offline.recording import Recording

_FEWEST_RESULTS = 5
_MOST_SEARCHED, _MOST_FITTED = 1000, 20_000  # results; the former are spread over the latter
_MISTYPED = 5  # an error of so many times the spread of the middle 90 % of the results
_ALONE = 3  # times as far from the median as any other result
_LEAST_KEPT = 0.6  # of the results, which gaps in the inputs must leave


@dataclass(frozen=True)
class LabModel:
    """Times are in samples."""

    signal: Signal
    terms: list[tuple[Signal, Shape]]
    weights: Vector
    covariance_root: Matrix  # a root of the weights' covariance
    level: float  # with the inputs at their nominal values
    spread: float  # of the results
    noise: float
    ar1_bias: tuple[float, float]  # the standard deviation and the time constant
    random_walk: float  # a standard deviation, added in each sample
    count: int
    errors: tuple[float, float]  # of a result that is left out: with the inputs, and with none
    notes: list[str]


def fit_lab_model(signal: Signal, recording: Recording, history: HeldHistory) -> LabModel:
    results = [r.result for r in recording.reports if r.result.measurement == signal.name]
    results.sort(key=lambda result: (result.sampled_at, result.value))
    samples = recording.grid.nearest(np.array([r.sampled_at for r in results], dtype=np.int64))
    inside = (samples >= 0) & (samples < len(recording.readings))
    values, notes = np.array([result.value for result in results]), list[str]()
    if outside := int((~inside).sum()):
        notes.append(f"{counted(outside, 'result')} drawn outside the data's time span left out.")
    samples, values = samples[inside][-_MOST_FITTED:], values[inside][-_MOST_FITTED:]
    _check(signal, values)
    used, usable = _spare_gaps(history.signals, history.is_known[:, samples], notes)
    inputs, sizes = history.standardised(used), history.spreads[used]
    samples, values = samples[usable], values[usable]
    _check(signal, values)

    on_progress = partial(report_progress, f"choosing terms for {signal.name}")
    while True:
        some = np.unique(np.linspace(0, len(values) - 1, _MOST_SEARCHED).round().astype(np.int64))
        known, gap, centre, scale = _scaled(samples[some], values[some])
        search = TermSearch(Candidates(inputs, samples[some], gap), len(used), known)
        best = search.run(on_progress)
        errors = search.errors(best)[0] * scale
        reach = _MISTYPED * (np.ptp(np.quantile(values, [0.05, 0.95], method="nearest")) or np.inf)
        wild = np.abs(values - np.median(values)) > reach + np.ptp(
            np.quantile(values, [0.05, 0.95])
        )
        wild[some] &= np.abs(errors) > reach
        # A real upset has lesser ones beside it, and must not be taken for a slip of the finger.
        distance = np.abs(values - np.median(values))
        wild &= distance > _ALONE * distance[~wild].max()
        if not wild.any():
            break
        notes.append(
            f"{counted(int(wild.sum()), 'result')} left out as mistyped, being far from the "
            f"rest ({listed((f'{value:g}' for value in values[wild]), most=5)}). "
            "Its range says so."
        )
        samples, values = samples[~wild], values[~wild]
        ends = values.min() - reach / 2, values.max() + reach / 2
        signal = replace(signal, range=(rounded(ends[0], 10 * reach), rounded(ends[1], 10 * reach)))
        _check(signal, values)

    # Outliers had less say in the choice of terms, but the band must allow for them in full.
    prior = search.pooled(best)
    settled = _settled(history.is_known[used], best.terms, samples)
    if settled.mean() >= _LEAST_KEPT and settled.sum() >= _FEWEST_RESULTS:
        samples, values = samples[settled], values[settled]
    every = Results(
        (values - centre) / scale, np.diff(samples, prepend=samples[0]) / gap, 0 * values
    )
    X, members = Candidates(inputs, samples, gap).columns(list(prior)), np.array([*prior.values()])
    fit = maximise(X, every, members[:, None], best.fit.hyperparameters, np.zeros(1), 60)
    # The fit takes the shapes and the hyperparameters as known, so its band is too narrow.
    chosen = min((2 * len(best.groups) + 2) / len(values), 1 / 3)
    wider = (1 + chosen) / (1 - chosen)
    noise, ar1_bias, time_constant, random_walk = (
        np.exp(fit.hyperparameters) * [wider, wider, 1, wider]
    ).tolist()
    units = scale / sizes[[source for source, _ in prior]]
    none = search.errors(search.without_inputs)[0] * scale
    return LabModel(
        signal,
        [(history.signals[used[source]], shape) for source, shape in prior],
        fit.w * units,
        _triangular_root(fit.P * wider) * units[:, None],
        float(values.mean() - scale * (X @ fit.w).mean()),
        float(values.std()),
        scale * noise**0.5,
        (scale * ar1_bias**0.5, time_constant * gap),
        scale * (random_walk / gap) ** 0.5,
        len(values),
        (float(np.sqrt(np.mean(errors**2))), float(np.sqrt(np.mean(none**2)))),
        [f"{signal.name}: {note}" for note in notes],
    )


def _check(signal: Signal, values: Vector) -> None:
    if len(values) < _FEWEST_RESULTS:
        raise InputError(
            f"{signal.name} has {counted(len(values), 'usable result')} in the data's time span, "
            f"but needs at least {_FEWEST_RESULTS}. Check its name and the times, or export more."
        )
    if not 1e-100 < np.ptp(values) < 1e100:
        problem = "a wild value" if np.ptp(values) > 1 else f"every result at {values[0]:g}"
        raise InputError(
            f"{signal.name} has {problem}, so nothing can be fitted. Check its column."
        )


def _spare_gaps(
    signals: Sequence[Signal], is_known: Flags, notes: list[str]
) -> tuple[list[int], Flags]:
    """The inputs to use, and the results for which all of those are known."""
    used = list(range(len(signals)))
    while (usable := is_known[used].all(axis=0)).mean() < _LEAST_KEPT:
        worst = used.pop(int(is_known[used].sum(axis=1).argmin()))
        notes.append(
            f"{signals[worst].name} is left out: it is missing at "
            f"{1 - is_known[worst].mean():.0%} of the results."
        )
    if lost := int((~usable).sum()):
        notes.append(f"{counted(lost, 'result')} left out, drawn while an input was missing.")
    return used, np.asarray(usable)


def _settled(is_known: Flags, terms: Sequence[tuple[int, Shape]], samples: Integers) -> Flags:
    """The results for which no term still hangs on the time before the record, or on a gap."""
    settled = np.ones(len(samples), np.bool_)
    for source, (dead_time, lag) in terms:
        unknown = np.append(-1, np.flatnonzero(~is_known[source]))
        last = unknown[np.searchsorted(unknown, samples, side="right") - 1]
        settled &= samples - last > dead_time + 2 * lag
    return settled


def _scaled(samples: Integers, values: Vector) -> tuple[Results, float, float, float]:
    """And their usual gap, their centre and their scale."""
    gaps = np.diff(samples, prepend=samples[0])
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    centre, scale = float(values.mean()), float(values.std()) or 1.0
    return Results((values - centre) / scale, gaps / gap, 0 * values), gap, centre, scale


def _triangular_root(P: Matrix) -> Matrix:
    return np.asarray(np.linalg.qr(root_of(P).T, mode="r")).T if len(P) else P
