"""A dynamic model from a record of inputs and regular measurements.

Orders and delays are tried in turn, each fitted by prediction error. The least BIC wins:

    BIC = -2 log-likelihood + parameters x log(samples)
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector, checked
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.sysid.excitation import Doubt, doubts
from softsense.estimation.sysid.feedback import under_feedback
from softsense.estimation.sysid.gains import Gains, steady_gains
from softsense.estimation.sysid.innovation_form import InnovationModel
from softsense.estimation.sysid.pbsid import filled, lagged, regress
from softsense.estimation.sysid.polynomial import PolynomialModel
from softsense.estimation.sysid.prediction_error import Record
from softsense.estimation.sysid.structures import (
    Candidate,
    Family,
    Polynomials,
    StateSpaces,
    shifted,
)

_FEWEST_READINGS = 20
_MOST_ORDER, _LIMIT_ORDER, _PATIENCE = 10, 50, 2
_MOST_DELAY, _MOST_DELAY_STATES = 100, 400
_ROUNDS, _MOST_LOOPS = 40, 4
_MOST_WORK = 2e9  # multiplications in one round; a longer record is cut to its end


@dataclass(frozen=True)
class Identified:
    """A model of ``y - y_nominal`` from ``u - u_nominal``.

    Attributes
    ----------
    model : InnovationModel
        Its last states hold each delayed input's past, newest first.
    polynomial : PolynomialModel or None
        The same, if a polynomial structure was asked for.
    order : int
        The states before those; or the coefficients in each polynomial.
    delays : (m,) ndarray
        The samples until each input first shows.
    feedback : (m,) ndarray of bool
        Whether each input follows the measurements. Such a one is given a delay of at least 1,
        since what it shares with its own sample is the controller's doing.
    u_nominal, y_nominal : ndarray
    states : (samples, n) ndarray
        The predicted states over the samples that were fitted: the last ones of a long record.
    parameters : int
        How many numbers were fitted.
    gains, gain_stds : (p, m) ndarray
        The steady gains, and their standard errors. An error is infinite if a doubt leaves it open.
    doubts : tuple of str or None
        For each input, why the data cannot settle its effect: it is a ``"single_frequency"``; it is
        under feedback with ``"no_setpoint_moves"``; or its direct term is ``"maybe_feedback"``.
    """

    model: InnovationModel
    polynomial: PolynomialModel | None
    order: int
    delays: Integers
    feedback: Flags
    u_nominal: Vector
    y_nominal: Vector
    states: Matrix
    parameters: int
    gains: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    gain_stds: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    doubts: tuple[Doubt | None, ...] = ()


def identify(
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    structure: Family = "state_space",
    order: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Identified:
    """Fit by prediction error. The delays, and by default the order, are chosen by BIC.

    Parameters
    ----------
    y : (K, p) array_like
        NaN marks a missing reading.
    u : (K, m) array_like, optional
    structure : {"state_space", "arx", "armax", "box_jenkins"}
        A state-space fit starts from a subspace method, and the others from least squares.
    order : int, optional
    progress : callable, optional
        Is told the share of the work that is done.
    """
    y = checked("y", y, (None, None), missing=True)
    u = checked("u", np.zeros((len(y), 0)) if u is None else u, (len(y), None))
    if structure not in get_args(Family):
        raise ModelError("structure", f"must be one of: {', '.join(get_args(Family))}.")
    p, width = y.shape[1], y.shape[1] + u.shape[1]
    length = int(np.clip(_MOST_WORK / max(p * (8 * (8 + width + p)) ** 2, 1), 3000, 20_000))
    y, u = y[-length:], u[-length:]
    fewest = int((~np.isnan(y)).sum(axis=0).min()) if p else 0
    if fewest < (needed := max(_FEWEST_READINGS, 4 * width)):
        raise ModelError(
            "y", f"has a column with {fewest} readings, but needs {needed}. Give more."
        )
    most = min(
        max(fewest * p // (4 * (width + p)), 1), _LIMIT_ORDER if order else max(_MOST_ORDER, p + 4)
    )
    if order is not None and not 1 <= order <= most:
        raise ModelError("order", f"is {order}, but must be from 1 to {most} for so many readings.")
    centre, scale = np.nanmean(np.hstack([y, u]), axis=0), np.nanstd(np.hstack([y, u]), axis=0)
    if not (scale[:p] > 0).all():
        raise ModelError("y", "has a column that never changes. Leave it out.")
    scale[scale == 0] = 1
    both = (np.hstack([y, u]) - centre) / scale
    record = Record(np.ascontiguousarray(both[:, :p]), np.ascontiguousarray(both[:, p:]))
    likely = _likely_delays(record)
    longest = int(likely[0].max(initial=0))
    record = replace(record, skipped=min(longest + 2, fewest // 5) if longest > 1 else 0)
    orders = [order] if order else list(range(1, most + 1))
    # The matrices are small, and on those a second thread only costs time.
    with np.errstate(all="ignore"), threadpool_limits(1):
        feedback, might_follow = under_feedback(record)
        search = _Search(record, structure, orders, feedback, progress or (lambda _: None))
        best = search.run(likely)
        gains = steady_gains(best, search.richer(best), shifted(record, best.delays))
        if structure == "state_space":
            best = replace(best, order=best.fit.states.shape[1], polynomials=None)
        found = doubts(record, feedback, might_follow)
    gains.stds[:, [doubt in ("single_frequency", "no_setpoint_moves") for doubt in found]] = np.inf
    return replace(_in_units(best, record, feedback, gains, centre, scale), doubts=found)


class _Search:
    def __init__(
        self,
        record: Record,
        family: Family,
        orders: list[int],
        feedback: Flags,
        progress: Callable[[float], None],
    ) -> None:
        self._record, self._family, self._orders, self._progress = record, family, orders, progress
        self._soonest = feedback.astype(np.int64)
        self._tried: dict[tuple[int, ...], Candidate | None] = {}
        (count, p), m = record.y.shape, record.u.shape[1]
        self._is_large = count * p * (8 * (8 + m + 2 * p)) ** 2 > _MOST_WORK / 4

    def run(self, likely: list[Integers]) -> Candidate:
        m = self._record.u.shape[1]
        for delays in (np.ones(m, np.int64), *likely):
            self._try(delays, self._orders)
        if not self._is_large:
            self._try(np.zeros(m, np.int64), self._orders)
        loops = np.flatnonzero(self._soonest)[: 0 if self._is_large else _MOST_LOOPS].tolist()
        plain = self._first_order(loops)
        if plain is not None:
            self._try(plain.delays, self._orders)
        for _ in range(0 if self._is_large else 4):  # move one delay at a time while that pays
            before = self._best()
            for step in (*np.eye(m, dtype=np.int64), *-np.eye(m, dtype=np.int64)):
                best = self._best()
                near = [order for order in self._orders if 0 <= best.order - order <= 1]
                self._try(best.delays + step, near)
            if self._best() is before:
                break
        best = self._best()
        if self._is_large:
            best = self._fitter(best.delays, best.order).fit(best.order, _ROUNDS // 2) or best
        elif self._family == "state_space" and self._soonest.any() and len(self._orders) > 1:
            # In a loop, a disturbance's pole that the plant's path shares would blur the gain.
            apart = Polynomials(self._record, best.delays, "box_jenkins")
            others = [plain, *(apart.fit(n, _ROUNDS) for n in (1, 2))]
            best = min([best, *others], key=self._criterion) or best
        return best

    def _first_order(self, loops: list[int]) -> Candidate | None:
        """In a loop, the input's past is all but the measurement's, and a regression on both cannot
        find the delay. So a first-order plant is fitted at many."""
        best, longest = None, min(len(self._record.y) // 20 + 1, _MOST_DELAY)

        def better(source: int, tried: Iterable[int]) -> Candidate | None:
            delays, found = (best or self._best()).delays, list[Candidate | None]([best])
            for delay in (delay for delay in tried if delay >= 1):
                moved = np.where(np.arange(len(delays)) == source, delay, delays)
                found.append(Polynomials(self._record, moved, "box_jenkins").fit(1, _ROUNDS // 3))
            return min(found, key=self._criterion)

        for source in loops:
            best = better(source, sorted({*map(round, np.geomspace(1, longest, 16).tolist())}))
            if best is not None and (delay := int(best.delays[source])) > 4:
                best = better(source, range(delay - delay // 5, delay + delay // 5 + 1))
        return best

    def richer(self, best: Candidate) -> Candidate | None:
        """With one more order, which shows what the chosen one only assumes."""
        order = best.order + 1
        fitter = self._fitter(best.delays, order)
        if best.polynomials and self._family == "state_space":
            fitter = Polynomials(self._record, best.delays, "box_jenkins")
        return fitter.fit(order, _ROUNDS // (8 if self._is_large else 1))

    def _best(self) -> Candidate:
        best = min(self._tried.values(), key=self._criterion)
        if best is None or not math.isfinite(best.fit.cost):
            raise EstimationError("No model of that structure and order predicts these data.")
        return best

    def _fitter(self, delays: Integers, most: int) -> StateSpaces | Polynomials:
        if self._family == "state_space":
            return StateSpaces(self._record, delays, most)
        return Polynomials(self._record, delays, self._family)

    def _try(self, delays: Integers, orders: list[int]) -> None:
        delays = np.maximum(delays, self._soonest)
        if (key := tuple(delays.tolist())) in self._tried:
            return
        self._progress(1 - 0.85 ** len(self._tried))
        fitter, best, failures = self._fitter(delays, orders[-1]), None, 0
        for order in orders:
            found = fitter.fit(order, 1 if self._is_large else _ROUNDS)
            is_better = self._criterion(found) < self._criterion(best)
            best, failures = (found, 0) if is_better else (best, failures + 1)
            if failures > _PATIENCE - self._is_large:
                break
        self._tried[key] = best

    def _criterion(self, found: Candidate | None) -> float:
        if found is None:
            return math.inf
        count = found.parameters + (found.delays > 1).sum()
        return float(found.fit.cost + count * math.log(len(self._record.y)) / 2)


def _likely_delays(record: Record) -> list[Integers]:
    """Where a few of an input's past values best improve on an autoregression; and a bit sooner."""
    y, u = filled(record.y), record.u
    m = u.shape[1]
    longest = min(len(y) // 10, _MOST_DELAY, _MOST_DELAY_STATES // max(m, 1))
    delays, first = np.ones(m, np.int64), longest + 4
    own = np.column_stack([lagged(y, range(1, 5), first), np.ones(len(y) - first)])

    def window(source: int, delay: int) -> Matrix:
        return lagged(u[:, source : source + 1], range(delay, delay + 2), first)

    for source in [*range(m)] * 2:
        X = np.hstack([own, *(window(at, delays[at]) for at in range(m) if at != source)])
        rest = np.hstack([y[first:], lagged(u[:, source : source + 1], range(longest + 2), first)])
        rest -= X @ regress(X, rest).T
        e, pasts = np.hsplit(rest, [y.shape[1]])
        pairs = (pasts[:, delay : delay + 2] for delay in range(longest + 1))
        left = np.array(
            [np.log(np.square(e - X @ regress(X, e).T).sum(axis=0)).sum() for X in pairs]
        )
        is_clear = len(e) * (left[1] - left.min()) > 2 * math.log(len(e))
        delays[source] = left.argmin() if is_clear else 1
    return [delays, np.where(delays > 1, np.maximum(delays - 1 - delays // 8, 1), delays)]


def _in_units(
    best: Candidate, record: Record, feedback: Flags, gains: Gains, centre: Vector, scale: Vector
) -> Identified:
    p, m, n = record.y.shape[1], record.u.shape[1], best.fit.states.shape[1]
    (A, B, K, d), (C, D, _, f) = (
        np.hsplit(rows, [n, n + m, n + m + p]) for rows in np.vsplit(best.fit.system, [n])
    )
    y_scale, u_scale = scale[:p, None], scale[p:]
    rest = np.linalg.lstsq(np.eye(n) - A, d[:, 0], rcond=1e-14)[0]
    # The errors of the fitted samples are smaller than those of new ones will be.
    share = min(best.parameters / int((~np.isnan(record.y)).sum()), 0.5)
    Re = best.fit.Re * y_scale * y_scale.T * (1 + share) / (1 - share)

    shifts = np.maximum(best.delays - 1, 0)
    size, ends = n + int(shifts.sum()), n + np.cumsum(shifts)
    whole, driven = np.zeros((size, size)), np.zeros((size, m))
    whole[:n, :n], driven[:n], states = A, B / u_scale, [best.fit.states - rest]
    for source in np.flatnonzero(shifts).tolist():
        start, end = ends[source] - shifts[source], ends[source]
        whole[:n, end - 1], whole[start:end, start:end] = (
            driven[:n, source],
            np.eye(end - start, k=-1),
        )
        driven[:, source] = np.arange(size) == start
        own = replace(record, u=np.tile(record.u[:, [source]] * u_scale[source], end - start))
        states.append(shifted(own, np.arange(end - start) + 2).u)
    model = InnovationModel(
        A=whole,
        B=driven,
        C=np.pad(y_scale * C, ((0, 0), (0, size - n))),
        D=y_scale * D / u_scale,
        K=np.pad(K / y_scale.T, ((0, size - n), (0, 0))),
        Re=Re,
    )
    polynomial = None
    if (found := best.polynomials) is not None:
        delayed = np.zeros((len(found["B"]) + shifts.max(initial=0), p, m))
        for source, shift in enumerate(shifts.tolist()):
            delayed[shift : shift + len(found["B"]), :, source] = found["B"][:, :, source]
        monic = {letter: found[letter] * (y_scale / y_scale.T) for letter in "ACDF"}
        polynomial = PolynomialModel(B=y_scale * delayed / u_scale, Re=Re, **monic)
    y_nominal = centre[:p] + scale[:p] * (C @ rest + f[:, 0])
    return Identified(
        model,
        polynomial,
        best.order,
        best.delays,
        feedback,
        centre[p:],
        y_nominal,
        np.hstack(states),
        best.parameters,
        gains.values * y_scale / u_scale,
        gains.stds * y_scale / u_scale,
    )
