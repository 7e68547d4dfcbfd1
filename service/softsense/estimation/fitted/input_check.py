"""Each tag checked against the others, and replaced from them when it is lost or suspect.

With the standardised tags z, their mean m and their precision matrix Q, tag i has the residual

    r_i = (Q (z - m))_i / sqrt(Q_ii)

which is its reading less what the others expect of it, in deviations of that. A tag is suspect if
r is beyond its gate (a level), if r's slow mean is (a drift), or if r has stepped further than it
ever does while the tag itself moved (a jump). One fault moves many residuals, but its own the most.
So the largest is swept out of Q, and the rest are judged again without it. Tags that are lost,
or that jumped earlier, go first.

A replacement is the conditional mean, plus the last trusted residual as that fades. The mean and
the covariance follow the plant slowly, and learn nothing from a reading that was replaced.
"""

import math

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.jit import inline_kernel, jit, noinline_kernel
from softsense.estimation.fitted.tag_state import (
    ACCEPTED,
    AGAINST,
    AGE,
    BEST,
    BEST_VARIANCE,
    CLOCK,
    DRIFTING,
    EVIDENCE,
    EXPECTED,
    EXPECTED_STD,
    HAS_RIVAL,
    IN_DOUBT,
    JUMPED,
    LOST,
    MEAN,
    READ,
    RESUMES_AT,
    SLOW,
    SLOW_VARIANCE,
    SUSPECT,
    TRUSTED,
    VERDICT,
    Check,
)

_NOW, _BEFORE, _SLOWLY, _IS_SOUND, _RIVALRY, _WEIGHT, _SIZE, _WHOLE = range(8)  # the rows of `work`
USED, STD, DOUBT, VERDICTS, RESIDUAL = range(5)  # of what `run` returns

MEAN_MEMORY, _COVARIANCE_MEMORY, _SLOW_MEMORY = 30, 150, 0.5  # lab intervals
_LESSONS = 16  # in a lab interval, at most
_ANCHOR, _RIDGE = 0.2, 1e-4  # the fitted covariance's share; and added variance, in shares too
_RELEASE, _WARY, _LEFT_BEHIND = 2.5, 3.0, 3.5  # deviations
_MARGIN = 10.0  # of a squared residual, within which two culprits cannot be told apart
_SLOW_WEIGHT = 2.0  # of the slow mean, which has less noise, in the choice of a culprit
_MILD = 0.4  # of a slow residual that is not yet a drift: how far the reading is in doubt
_NEW_PLACE = 20.0  # the squared distance of the other tags at which a variance has doubled
_FAR, _GROSS = 3.0, 4.0  # gates
_DRIFT_ODDS = 2.0  # their logarithm, that a reading which has drifted is right
_LEAST_SLOW_VARIANCE = 0.3
_STOOD = 3  # samples, within which the tags of one move of the plant may jump


@jit(nogil=True, error_model="numpy")
def run(check: Check, state: Matrix, moments: Matrix, Z: Matrix, resting: Flags) -> Matrix:
    """Advance `state` and `moments` in place. NaN in Z is a lost reading; `resting` may be empty.

    Returns (5, samples, tags): the value to use, its standard deviation, how far the reading is
    from it if that is in question, the verdict, and the residual.
    """
    count, n = Z.shape
    found, W, work = np.zeros((5, count, n)), np.empty((n, n)), np.empty((_WHOLE + 1, n))
    verdicts, is_out = np.empty(n, np.int64), np.empty(n, np.bool_)
    stride = max(int(check.interval / _LESSONS), 1)
    for k in range(count if n else 0):
        clock = state[CLOCK, 0] = state[CLOCK, 0] + 1
        for i in range(n):
            if (state[READ, i] - Z[k, i]) * state[JUMPED, i] > state[JUMPED, i] ** 2 / 2:
                state[JUMPED, i] = 0  # it has jumped back
            state[READ, i] = Z[k, i]
        if len(resting) and resting[k]:
            state[VERDICT], state[AGE], state[SLOW], state[EVIDENCE] = LOST, 0, state[MEAN], 0
            state[RESUMES_AT, 0], found[USED, k] = clock + check.interval, state[BEST]
            continue
        if moments[1, 0, 0] == 0:
            _invert(check, moments)
        W[:] = moments[1]
        has_moved = _accuse(check, state, Z[k], W, is_out, verdicts, work)
        _replace(check, state, Z[k], W, is_out, verdicts, work, has_moved, found[:, k])
        if clock % stride == 0 and clock > state[RESUMES_AT, 0]:
            _learn(state, moments, W, is_out, work, found[:, k], stride / check.interval)
    return found


@noinline_kernel
def _sweep(W: Matrix, k: int) -> None:
    """Takes tag k out of a precision matrix. Then -W[k, j] is its regression on a tag j that is
    in, and -W[k, k] the variance that is left. Sweeping all gives the inverse, negated."""
    pivot, n = W[k, k], len(W)
    for i in range(n):
        if i != k:
            share = W[i, k] / pivot
            for j in range(n):
                W[i, j] -= share * W[k, j]
            W[i, k] = share
    for j in range(n):
        W[k, j] = W[j, k]
    W[k, k] = -1 / pivot


@noinline_kernel
def _invert(check: Check, moments: Matrix) -> None:
    Q, n = moments[1], len(check.gate)
    for i in range(n):
        for j in range(n):
            Q[i, j] = (_ANCHOR - 1) * moments[0, i, j] - _ANCHOR * check.covariance[i, j]
        Q[i, i] *= 1 + _RIDGE
    for k in range(n):
        _sweep(Q, k)


@noinline_kernel
def _products(state: Matrix, z: Vector, W: Matrix, is_out: Flags, work: Matrix) -> None:
    """W times the deviations of the tags that are in: now, a sample ago, and in the slow mean."""
    n = len(z)
    for i in range(n):
        work[_NOW, i] = work[_BEFORE, i] = work[_SLOWLY, i] = 0
    for j in range(n):
        if not is_out[j]:
            mean = state[MEAN, j]
            now, before, slowly = z[j] - mean, state[BEST, j] - mean, state[SLOW, j] - mean
            for i in range(n):
                work[_NOW, i] += W[j, i] * now
                work[_BEFORE, i] += W[j, i] * before
                work[_SLOWLY, i] += W[j, i] * slowly


@inline_kernel
def _slow_limit(check: Check, state: Matrix, i: int, share: float) -> float:
    """`share` is what its variance would be if every tag were in. The rest may all be slow."""
    variance = 1 - share * (1 - state[SLOW_VARIANCE, i])
    return float(check.gate[i] * math.sqrt(max(variance, _LEAST_SLOW_VARIANCE)))


@inline_kernel
def _faded_variance(check: Check, state: Matrix, i: int, variance: float) -> float:
    """Of a replacement that goes on from the last, given the variance of one that does not."""
    kept = check.persistence[i] ** 2
    least = min(check.jump[i] / 8, 1) ** 2 * variance
    return float(max(kept * min(state[BEST_VARIANCE, i], variance) + (1 - kept) * variance, least))


@inline_kernel
def _is_still_off(state: Matrix, i: int, off: float, std: float) -> bool:
    """After a jump, a replacement grows less sure, until the reading would be within its reach.
    That does not clear the reading: it must clearly have come back, and the lab not be against it.
    """
    jumped = state[JUMPED, i] * (state[VERDICT, i] == SUSPECT)
    if not jumped:
        return False
    is_back = off / jumped < 0.5 and abs(off - jumped) > _LEFT_BEHIND * std
    return not is_back or bool(state[EVIDENCE, i] < AGAINST)


@inline_kernel
def _has_stood(state: Matrix, i: int) -> bool:
    """A tag that jumped some time ago. Its guilt is settled, whatever the others do next."""
    return bool(state[JUMPED, i] and state[VERDICT, i] == SUSPECT and state[AGE, i] > _STOOD)


@inline_kernel
def _charge(
    check: Check, state: Matrix, i: int, z: float, std: float, distance: float, work: Matrix
) -> tuple[int, float, bool]:
    """A tag's verdict if it is the culprit; the weight of that; and whether its past is sound.

    `distance` is the squared Mahalanobis distance of the tags that are in, less its mean. Far from
    the usual, their relations are less sure, and so the limits are wider.
    """
    r, before, slow = work[_NOW, i] * std, work[_BEFORE, i] * std, work[_SLOWLY, i] * std
    was, gate, limit = (
        int(state[VERDICT, i]),
        check.gate[i],
        _slow_limit(check, state, i, 1 / (work[_WHOLE, i] * std**2)),
    )
    weight = r**2 + _SLOW_WEIGHT * slow**2 - 2 * state[EVIDENCE, i]
    # In a near thing, blame an input before a witness: only an input can be cleared by the lab.
    weight += check.is_needed[i] * min(_MARGIN, weight / 3)
    wider = math.sqrt(1 + min(max(distance - r**2, 0) / _NEW_PLACE, 3))
    gate, limit = gate * wider, limit * wider
    if was == SUSPECT:
        spread = math.sqrt(_faded_variance(check, state, i, std**2)) / std
        off = (r - check.persistence[i] * before) / spread
        if abs(off) > _RELEASE or _is_still_off(state, i, off * spread * std, spread * std):
            return SUSPECT, weight + max(off**2 - r**2, 0) + _MARGIN, True
    elif was != LOST and gate < math.inf:
        step = abs(r - before)
        if was != DRIFTING and step > check.jump[i] and abs(z - state[BEST, i]) > step * std / 2:
            return SUSPECT, max(weight, (step * gate / check.jump[i]) ** 2) + _MARGIN, True
    kept = 0.5 if state[EVIDENCE, i] < 0 else 0.85  # it lets go sooner if the lab is not against it
    if was == DRIFTING and abs(slow) > kept * limit and r * slow > 0:
        return (
            DRIFTING if abs(r) < _GROSS * gate else SUSPECT,
            weight + _MARGIN / 2 * check.is_needed[i],
            False,
        )
    if abs(r) > gate:
        return DRIFTING if r * slow > r**2 / 3 else SUSPECT, weight, False
    return DRIFTING if abs(slow) > limit and r * slow > 0 else TRUSTED, weight, False


@noinline_kernel
def _accuse(
    check: Check,
    state: Matrix,
    z: Vector,
    W: Matrix,
    is_out: Flags,
    verdicts: Integers,
    work: Matrix,
) -> bool:
    """Sweeps out the lost and the culprits. True if there are too many: the plant has moved."""
    n, known, stood = len(z), len(z), 0
    for i in range(n):
        work[_WHOLE, i] = W[i, i]
    for i in range(n):
        is_out[i], work[_IS_SOUND, i], work[_RIVALRY, i] = math.isnan(z[i]), 1, 0
        verdicts[i], state[HAS_RIVAL, i] = LOST if is_out[i] else TRUSTED, 0
        if is_out[i]:
            _sweep(W, i)
            known -= 1
        elif _has_stood(state, i):  # first, or two such would put the blame on a third
            _sweep(W, i)
            is_out[i], verdicts[i], stood = True, SUSPECT, stood + 1
    _products(state, z, W, is_out, work)
    for accused in range(stood, n + 1):
        best, verdict, most, is_sound = 0, TRUSTED, -math.inf, False
        is_any, is_far, distance = False, False, 0.0
        for i in range(n):
            distance += 0.0 if is_out[i] else work[_NOW, i] * (z[i] - state[MEAN, i]) - 1
        for i in range(n):
            if not is_out[i]:
                own, weight, has_past = _charge(
                    check, state, i, z[i], W[i, i] ** -0.5, distance, work
                )
                work[_WEIGHT, i], work[_SIZE, i] = weight, work[_NOW, i] / W[i, i]
                is_any |= own != TRUSTED
                is_far |= work[_NOW, i] ** 2 / W[i, i] > check.gate[i] ** 2
                if weight > most:
                    best, verdict, most, is_sound = i, own, weight, has_past
        if not is_any or accused >= max(known // 4, 2):
            return is_far
        is_out[best], verdicts[best], work[_IS_SOUND, best] = True, verdict, is_sound
        _sweep(W, best)
        _products(state, z, W, is_out, work)
        for i in range(n * (verdict != TRUSTED)):
            # One that would explain it nearly as well, and is now cleared, may be the true culprit.
            is_near = work[_WEIGHT, i] > max(most - 2 * _MARGIN, most / 2, _RELEASE**2)
            if not is_out[i] and is_near and work[_NOW, i] ** 2 / W[i, i] < _RELEASE**2:
                work[_RIVALRY, i] = work[_SIZE, i]
                state[HAS_RIVAL, best] += state[EVIDENCE, i] < 1
    return False


@inline_kernel
def _chance_right(verdict: int, squared_gates: float, evidence: float) -> float:
    """That a suspect reading is right. It is the likelier, the nearer it is to the gate.

    Plants do not jump, but their upsets do build up as a drift does. So a reading that has drifted
    has the benefit of the doubt, until the lab speaks against it.
    """
    if verdict == SUSPECT:
        return 0.5 / max(squared_gates, 1) ** 2
    return 1 / (1 + math.exp(-_DRIFT_ODDS - evidence)) / max(squared_gates / _FAR**2, 1) ** 2


@noinline_kernel
def _replace(
    check: Check,
    state: Matrix,
    z: Vector,
    W: Matrix,
    is_out: Flags,
    verdicts: Integers,
    work: Matrix,
    has_moved: bool,
    found: Matrix,
) -> None:
    share = 1 / max(_SLOW_MEMORY * check.interval, 4)
    # Of many inputs, one is always somewhat off. The largest of n is about sqrt(2 log n).
    mild = max(math.sqrt(2 * math.log(max(check.is_needed.sum(), 1))) + 0.7, _RELEASE)
    for i in range(len(z)):
        verdict, was, gate = verdicts[i], int(state[VERDICT, i]), check.gate[i]
        if is_out[i]:
            std, expected = math.sqrt(-W[i, i]), state[MEAN, i] - work[_NOW, i]
        else:
            std, expected = W[i, i] ** -0.5, z[i] - work[_NOW, i] / W[i, i]
        r, best, variance, doubt = (z[i] - expected) / std, z[i], 0.0, work[_RIVALRY, i]
        if verdict != TRUSTED:
            best, variance = expected, std**2
            if work[_IS_SOUND, i]:
                best += check.persistence[i] * (state[BEST, i] - state[MEAN, i] + work[_BEFORE, i])
                variance = _faded_variance(check, state, i, variance)
            doubt = 0.0 if verdict == LOST else z[i] - best
            is_near = doubt**2 < _RELEASE**2 * variance
            is_near &= not _is_still_off(state, i, doubt, math.sqrt(variance))
            if verdict == SUSPECT and is_near:  # it was another's fault
                verdict, best, variance, doubt = TRUSTED, z[i], 0.0, 0.0
            elif (
                verdict >= SUSPECT
                and has_moved
                and not _has_stood(state, i)
                and abs(r) < _GROSS * gate
                and state[EVIDENCE, i] > AGAINST
            ):
                verdict, best, variance = IN_DOUBT, z[i], 0.0
        elif gate == math.inf:
            doubt = 0.0
        elif doubt:
            verdict = IN_DOUBT
        elif has_moved and abs(r) > _WARY:
            verdict, doubt = IN_DOUBT, r * std
        elif (
            not is_out[i]
            and abs(work[_SLOWLY, i] * std)
            > mild * _slow_limit(check, state, i, 1 / (work[_WHOLE, i] * std**2)) / gate
        ):
            verdict, doubt = IN_DOUBT, _MILD * work[_SLOWLY, i] * std**2

        used, spread = best, variance
        if verdict >= SUSPECT:
            right = _chance_right(verdict, doubt**2 / variance / gate**2, state[EVIDENCE, i])
            used, spread = best + right * doubt, variance + right * (1 - right) * doubt**2
        elif verdict == IN_DOUBT:
            spread = doubt**2 / 4
        found[USED, i], found[STD, i], found[DOUBT, i] = used, math.sqrt(spread), doubt
        found[VERDICTS, i], found[RESIDUAL, i] = verdict, r

        state[SLOW, i] += share * ((best if LOST <= verdict <= SUSPECT else z[i]) - state[SLOW, i])
        is_same = verdict == was or min(verdict, was) >= SUSPECT
        state[AGE, i] = state[AGE, i] * is_same + 1
        if verdict == SUSPECT and not is_same and work[_IS_SOUND, i]:  # a jump is a new matter
            state[EVIDENCE, i], state[JUMPED, i] = 0, doubt
        elif verdict <= IN_DOUBT:
            state[EVIDENCE, i], state[JUMPED, i] = max(state[EVIDENCE, i], 0), 0
        state[VERDICT, i], state[EXPECTED, i], state[EXPECTED_STD, i] = verdict, expected, std
        state[BEST, i], state[BEST_VARIANCE, i] = best, variance


@jit(error_model="numpy")
def _learn(
    state: Matrix,
    moments: Matrix,
    W: Matrix,
    is_out: Flags,
    work: Matrix,
    found: Matrix,
    intervals: float,
) -> None:
    n, weight = len(W), 1.0
    d, is_unseen = np.empty(n), np.empty(n, np.bool_)
    for i in range(n):
        is_unseen[i] = is_out[i] and state[VERDICT, i] >= LOST
        d[i] = state[EXPECTED if is_unseen[i] else READ, i] - state[MEAN, i]
        if not is_unseen[i]:
            weight = min(
                weight, 6 / abs(found[RESIDUAL, i]), 6 * moments[0, i, i] ** 0.5 / abs(d[i])
            )
    share = intervals / _COVARIANCE_MEMORY
    for i in range(n):
        state[MEAN, i] += weight * d[i] * intervals / MEAN_MEMORY
        state[EVIDENCE, i] *= 1 - intervals / MEAN_MEMORY
        state[ACCEPTED, i] *= 1 - share
        if not is_out[i]:
            state[SLOW_VARIANCE, i] += share * (
                min(work[_SLOWLY, i] ** 2 / W[i, i], 9) - state[SLOW_VARIANCE, i]
            )
        # Mirrored, or rounding errors would feed on themselves while many tags are lost.
        for j in range(i + 1):
            new = weight**2 * d[i] * d[j] - (W[i, j] if is_unseen[i] and is_unseen[j] else 0.0)
            moments[0, i, j] += share * (new - moments[0, i, j])
            moments[0, j, i] = moments[0, i, j]
    moments[1, 0, 0] = 0  # to be inverted anew
