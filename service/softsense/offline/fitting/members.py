"""The members of a lab measurement's ensemble, and their first lessons: the history itself."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from softsense.estimation.core.arrays import Matrix
from softsense.estimation.fitted.caution import Ground
from softsense.estimation.fitted.ensemble import Ensemble, Learned, Member
from softsense.estimation.fitted.gaussian_process import Prior
from softsense.estimation.fitted.lab_model import LabRules, Occasion, Standing, with_result
from softsense.estimation.fitted.transforms import KINDS, Transform
from softsense.offline.fitting.input_selection import CURVED_KNEE, CurvedFit, LinearFit
from softsense.offline.fitting.lab_history import LabHistory, Term
from softsense.offline.fitting.process_fit import fit_process

_LINEAR_KNEE = 6.0
_MOST_LEARNED = 4000  # results
_NOWHERE = Ground(np.zeros(0), np.zeros((2, 0)), np.zeros((2, 0)))
_UNSCORED = 30  # first results, at which the members differ in how fast they learn and no more


def members_of(
    history: LabHistory,
    curved: Mapping[Transform, CurvedFit],
    linear: Mapping[Transform, LinearFit],
    plain: Transform,
    best: Transform,
) -> tuple[list[Term], list[Member]]:
    """The terms that they use between them; and the members, the richest first.

    `plain` is the transform of the members that use no input, and `best` the one that fits best.
    """
    terms = sorted(
        {
            *(t for fit in curved.values() for t in fit.terms),
            *(t for fit in linear.values() for t in fit.pooled),
        }
    )
    members, interval = [], history.interval

    def add(name: str, transform: Transform, prior: Prior) -> None:
        members.append(
            Member(f"{name}, {KINDS[transform.kind]}" if transform.kind else name, transform, prior)
        )

    for transform, found in curved.items():
        columns = [terms.index(term) for term in found.terms]
        add("curved", transform, found.fit.prior(found.process, columns, CURVED_KNEE, interval))
    priors = [("linear", transform, fit.pooled) for transform, fit in linear.items() if fit.pooled]
    for name, transform, pooled in [*priors, ("no inputs", plain, {})]:
        process = history.process(list(pooled), transform, _LINEAR_KNEE, is_curved=False)
        fit = fit_process(process, sizes=np.sqrt(list(pooled.values())), rounds=25)
        add(
            name, transform, fit.prior(process, [*map(terms.index, pooled)], _LINEAR_KNEE, interval)
        )
    if straight := {m.transform: m.prior for m in members if m.name.startswith("linear")}:
        # For a plant that starts to drift faster than it ever did in the history.
        transform = best if best in straight else next(iter(straight))
        prior = straight[transform]
        quick = prior._replace(walk=prior.walk + (prior.noise + prior.upset) / interval)
        members.insert(-1, Member("linear, quick bias", transform, quick))
    steps = float(np.mean(np.diff(plain.forward(history.values)) ** 2)) + 1e-9
    hold = members[-1].prior._replace(
        grade_offset=0.0, upset=0.0, walk=steps / interval, noise=steps / 1000
    )
    return terms, [*members, Member("hold last", plain, hold)]


def sign_rows(terms: Sequence[Term], signs: Mapping[int, float]) -> Matrix:
    used = sorted({source for source, _ in terms} & signs.keys())
    rows = [[signs[source] * (own == source) for own, _ in terms] for source in used]
    return np.array(rows, dtype=np.float64).reshape(len(used), len(terms))


def points_of(history: LabHistory, terms: Sequence[Term]) -> Matrix:
    grades = (
        np.zeros(len(history.samples))
        if history.grades is None
        else history.grades[history.samples]
    )
    return np.column_stack([history.columns(terms), grades])


def taught(
    ensemble: Ensemble,
    history: LabHistory,
    terms: Sequence[Term],
    gate: float,
    progress: Callable[[float], None],
) -> Learned:
    """Result by result, as it would have learned them live. Of very many, the older are thinned."""
    count = len(history.samples)
    if count > _MOST_LEARNED:
        older = np.linspace(0, count - _MOST_LEARNED // 2, _MOST_LEARNED // 2, endpoint=False)
        history = history.take(
            np.append(older.astype(np.int64), np.arange(count)[-_MOST_LEARNED // 2 :])
        )
    X, standing = points_of(history, terms), Standing(ensemble.before_any(), _NOWHERE)
    gaps = np.diff(history.samples, prepend=history.samples[0]).tolist()
    unscored = min(len(X) // 3, _UNSCORED)
    for at, (x, value) in enumerate(zip(X, history.values.tolist(), strict=True)):
        progress(at / len(X))
        if at == unscored:
            standing = standing._replace(
                learned=standing.learned._replace(scored=0.0, calibration=1.0)
            )
        rules = LabRules(ensemble.noise, gate=gate if unscored <= at < len(X) - 1 else np.inf)
        standing = standing._replace(age=standing.age + gaps[at])
        noise = ensemble.noise + float(history.timing[at])
        standing, _ = with_result(
            ensemble, rules, standing, x, x, value, noise, Occasion(history.interval)
        )
    return standing.learned
