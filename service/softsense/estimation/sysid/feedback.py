"""Which inputs a controller sets from the measurements.

Such an input moves with its own sample's measurement. A fit that took this for the plant's direct
term would find the controller, upside down, and claim to predict far better than anything can.
"""

import math

import numpy as np
from scipy.special import chdtri

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.sysid.pbsid import filled, lagged, regress
from softsense.estimation.sysid.prediction_error import Record

_LAGS = 4
_TIGHT = 0.9  # the most of an input's usual surprise that its controller's law may leave
_NO_GAIN = 0.3  # of the direct term: a controller with integral action, upside down, has none
_LAG_ADDS = 1.2
_WHITE = 0.8  # of an input's variance, that its past does not explain: no loop leaves so much
_HINT = 0.01  # the level of Granger's test, where all else points to a controller
_FAR, _CLEAR = 5, 6  # standard deviations; and a log-likelihood ratio


def under_feedback(record: Record) -> tuple[Flags, Flags]:
    """The inputs that follow the measurements; and those of the others that might."""
    y, u, lags = filled(record.y), record.u, range(1, _LAGS + 1)
    own = np.column_stack([lagged(u, lags, _LAGS), np.ones(len(u) - _LAGS)])
    past, now = np.hstack([own, lagged(y, lags, _LAGS)]), u[_LAGS:]
    # Granger's test: do past measurements help to predict an input, beyond the inputs' past?
    without, given = (np.square(_left(X, now)).sum(axis=0) + 1e-9 for X in (own, past))
    granger, extra = max(len(now) - past.shape[1], 0) * np.log(without / given), _LAGS * y.shape[1]
    follows, might = granger > extra * math.log(len(now)), np.zeros(u.shape[1], np.bool_)
    is_read = ~np.isnan(lagged(record.y, range(_LAGS + 1), _LAGS)).any(axis=1)
    for at in np.flatnonzero(~follows).tolist() if is_read.sum() > 4 * past.shape[1] else ():
        verdict = _follows_at_once(at, now[is_read], y[_LAGS:][is_read], past[is_read])
        follows[at] = verdict or (verdict is None and granger[at] > chdtri(extra, _HINT))
        might[at] = verdict is None and not follows[at]
    return np.asarray(follows), might


def _follows_at_once(at: int, inputs: Matrix, y: Matrix, past: Matrix) -> bool | None:
    """Where the input's past has all that the measurements' has, Granger's test is blind.

    Negative feedback looks like a direct term to which the plant's lags add nothing. It is that,
    if the input ever steps and the measurement does not follow, as at a new setpoint; or if the
    steady gain is nil, as integral action makes it. Otherwise it may be either, which gives None.
    """
    u, count, m = inputs[:, at], len(inputs), inputs.shape[1]
    alone, with_y = (_left(X, u[:, None])[:, 0] for X in (past, np.hstack([past, y])))
    if count * math.log((alone @ alone + 1e-9) / (with_y @ with_y + 1e-9)) < 3 * math.log(count):
        return False
    law = regress(np.hstack([past, y]), u[:, None])[0, past.shape[1] :]
    seen = y @ law  # what such a controller would look at
    found = regress(np.column_stack([past, u]), seen[:, None])[0]
    direct, through = found[-1], found[-1] + found[at : m * _LAGS : m].sum()
    kept = 1 - found[m * _LAGS + 1 : -1].reshape(_LAGS, -1).sum(axis=0) @ law / (law @ law)
    gain = through / kept / direct  # the steady one, against the direct term
    (of_u, u_scale), (of_y, _) = _surprises(past, u), _surprises(past, seen)
    of_law, law_scale = _surprises(np.column_stack([past, seen]), u)
    if law_scale > _TIGHT * u_scale or not gain < _LAG_ADDS:
        return False
    before, after = past[:, at], np.append(u[1:], u[-1])
    is_step = (of_law > _FAR) & (np.abs(after - before) > 0.4 * np.abs(u - before))  # no spike
    is_alone = is_step & (np.minimum(of_u, of_y) < 3)
    if (np.minimum(of_u, 6) ** 2 - np.minimum(of_y, 6) ** 2)[is_alone].sum() / 2 > _CLEAR:
        return True
    if alone @ alone > _WHITE * (u @ u):
        return False
    return True if abs(gain) < _NO_GAIN else None


def _surprises(X: Matrix, y: Vector) -> tuple[Vector, float]:
    """The sizes of a regression's errors, in their usual size; and that. It ignores wild ones."""
    e = _left(X, y[:, None])[:, 0]
    for _ in range(10):
        scale = 1.48 * float(np.median(np.abs(e))) + 1e-3 * float(y.std())
        roots = (1 + (e / (2.4 * scale)) ** 2)[:, None] ** -0.5
        e = y - X @ regress(X * roots, roots * y[:, None])[0]
    return np.abs(e) / scale, scale


def _left(X: Matrix, Y: Matrix) -> Matrix:
    return Y - X @ regress(X, Y).T
