"""Inputs that did not move in a way that can settle a model, whatever its fit says."""

from typing import Literal, TypeAlias

import numpy as np

from softsense.estimation.core.arrays import Flags, Vector
from softsense.estimation.sysid.pbsid import filled, lagged, regress
from softsense.estimation.sysid.prediction_error import Record

Doubt: TypeAlias = Literal["single_frequency", "no_setpoint_moves", "maybe_feedback"]
_PURE = 0.97  # of an input's variance, in one sine
_LEAST_SHARE = 0.15  # of a measurement's variance
_LAGS, _LONGEST_RESPONSE = 8, 1000


def doubts(record: Record, follows: Flags, might_follow: Flags) -> tuple[Doubt | None, ...]:
    """For each input."""
    shares, found = _own_shares(record, follows), list[Doubt | None]()
    for at, u in enumerate(record.u.T):
        if _is_one_sine(u):
            found.append("single_frequency")
        elif follows[at] and shares[at] < _LEAST_SHARE:
            found.append("no_setpoint_moves")
        else:
            found.append("maybe_feedback" if might_follow[at] else None)
    return tuple(found)


def _is_one_sine(u: Vector) -> bool:
    """Of at least a cycle and a half: less than that is a ramp."""
    cycles = np.abs(np.fft.rfft(u, 32 * len(u))).argmax() / 32 + np.linspace(-0.2, 0.2, 11)
    angles = 2 * np.pi * np.arange(len(u)) / len(u)
    for each in cycles[cycles > 1.5].tolist():
        X = np.column_stack([np.cos(each * angles), np.sin(each * angles), np.ones(len(u))])
        if np.square(u - X @ regress(X, u[:, None])[0]).sum() < (1 - _PURE) * (u @ u):
            return True
    return False


def _own_shares(record: Record, follows: Flags) -> Vector:
    """For an input under feedback: the most of a measurement's variance that comes from those of
    its moves which the controller's law does not explain. By an autoregression of the loop."""
    shares, (count, p) = np.zeros(len(follows)), record.y.shape
    if not follows.any():
        return shares
    both = np.hstack([filled(record.y), record.u])
    lags = int(np.clip(count // (10 * both.shape[1]), 1, _LAGS))
    X = np.column_stack([lagged(both, range(1, lags + 1), lags), np.ones(count - lags)])
    step = regress(X, both[lags:])
    of_y, of_u = np.hsplit(both[lags:] - X @ step.T, [p])
    own = (of_u - of_y @ regress(of_y, of_u).T)[:, follows].std(axis=0)
    past, total = np.zeros((X.shape[1] - 1, len(own))), np.zeros((p, len(own)))
    past[p + np.flatnonzero(follows), np.arange(len(own))] = own
    for _ in range(min(count // 2, _LONGEST_RESPONSE)):
        past = np.vstack([step[:, :-1] @ past, past[: -both.shape[1]]])
        total += past[:p] ** 2
    shares[follows] = total.max(axis=0)
    return shares
