"""Extra states that absorb model error, and the conditions for offset-free control."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, qr

from softsense.estimation.analysis.properties import (
    lasting_observability,
    stability,
    time_constants,
)
from softsense.estimation.core.arrays import Matrix, checked, checked_or_zero, covariance
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.model import LinearModel
from softsense.estimation.core.scaling import equilibrated, or_one, rest_matrix, scaled_rank

_NEGLIGIBLE = 1e-10


def add_disturbances(
    model: LinearModel,
    *,
    Q: ArrayLike,
    Bs: ArrayLike | None = None,
    Cs: ArrayLike | None = None,
    ramps: Sequence[int] = (),
) -> LinearModel:
    """Append disturbances s: ``x+ = A x + Bs s``, ``y = C x + Cs s``, ``s+ = s + noise``.

    Parameters
    ----------
    Q : array_like
        The covariance of the noise on the new states, the ramps' rates included.
    Bs, Cs : (n, ns), (p, ns) array_like
        One may be left out. For a disturbance on input j, they are column j of B and of D.
    ramps : sequence of int
        The disturbances that are ramps. Each is followed in the state by its change per sample.
    """
    Bs, Cs = _columns(model, Bs, Cs)
    count = Bs.shape[1]
    if not set(ramps) <= set(range(count)):
        raise ModelError("ramps", f"must number some of the {count} disturbances, from 0.")
    blocks = [np.array([[1.0, 1], [0, 1]]) if at in ramps else np.eye(1) for at in range(count)]
    levels = block_diag(np.zeros((0, 0)), *(np.eye(len(block))[:1] for block in blocks))
    n, added = len(model.A), levels.shape[1]
    A = block_diag(model.A, *blocks)
    A[:n, n:] = Bs @ levels
    return LinearModel(
        A=A,
        B=np.pad(model.B, ((0, added), (0, 0))),
        G=block_diag(model.G, np.eye(added)),
        C=np.hstack([model.C, Cs @ levels]),
        H=np.pad(model.H, ((0, 0), (0, added))),
        d=np.pad(model.d, (0, added)),
        Q=block_diag(model.Q, covariance("Q", Q, added)),
        S=np.pad(model.S, ((0, added), (0, 0))),
        D=model.D, f=model.f, h=model.h, R=model.R,
    )  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class DisturbanceColumns:
    """For `add_disturbances`.

    Attributes
    ----------
    Bs, Cs : (n, ns), (p, ns) ndarray
    """

    Bs: Matrix
    Cs: Matrix


def auto_disturbances(
    model: LinearModel, state_std: ArrayLike, unbiased: Sequence[int] = ()
) -> DisturbanceColumns:
    """One disturbance for each measurement, chosen so that the model stays detectable.

    ``[-Bs; Cs]`` spans the complement of ``[I - A; C]``, with states scaled by `state_std` (n,)
    and measurements by their noise; a state with 0 is pushed only if nothing else will do. It is
    then rescaled so that disturbance i, at 1, shifts
    measurement i by one standard deviation of a reading once the plant has settled.

    `unbiased` numbers the measurements to trust, such as the lab's. Their rows of Cs are zero, so a
    lasting offset in them moves the states. If some of them repeat others, ns is less than p.
    """
    A, (p, n) = model.A, model.C.shape
    if not set(unbiased) <= set(range(p)):
        raise ModelError("unbiased", f"must number some of the {p} measurements, from 0.")
    y_std = np.sqrt(np.diag(model.R))
    std = np.concatenate([np.abs(checked("state_std", state_std, (n,))), y_std])
    std[[n + row for row in unbiased]] = 0

    # The complement is found in even units and then weighted, which gives the same span as a QR
    # factorisation in the weighted ones, and also serves where a weight is zero.
    M, rows, _ = equilibrated(np.vstack([rest_matrix(A), model.C]))
    N = np.linalg.svd(M).U[:, n:]
    N[np.linalg.norm(N, axis=1) < _NEGLIGIBLE] = 0
    _, sizes, mixes = np.linalg.svd(N * (std > 0)[:, None])
    rank = int((sizes > _NEGLIGIBLE).sum())
    weighted = (std / rows)[:, None] * (N @ mixes[:rank].T)
    E = std[:, None] * weighted / np.linalg.norm(weighted, axis=0)
    # What is left falls to states that were said to be known exactly; to dead time last.
    left = N[:n] @ mixes[rank:].T * np.where(np.diag(A) == 0, 1e-3, 1.0)[:, None]
    if left.size:
        triangle, order = qr(left.T, pivoting=True, mode="r")
        picked = order[: (np.abs(np.diag(triangle)) > 1e-3 * _NEGLIGIBLE).sum()]
        E = np.hstack([E, np.diag(rows)[:, picked]])

    effect = _settled_effect(A, model.C, E) / y_std[:, None]
    if 0 < E.shape[1] == p and np.isfinite(effect).all() and scaled_rank(effect) == p:
        mix = np.linalg.solve(effect, np.eye(p))
        rounding = 1e-12 * (np.abs(E) @ np.abs(mix))
        E = np.where(np.abs(E @ mix) > rounding, E @ mix, 0.0)
    else:
        E = E / or_one(np.linalg.norm(np.nan_to_num(effect), axis=0))
    return DisturbanceColumns(Bs=-E[:n], Cs=E[n:])


def _settled_effect(A: Matrix, C: Matrix, E: Matrix) -> Matrix:
    """Of steps on the readings, once the stable modes have settled, before others run off."""
    n, count, modes = len(A), E.shape[1], stability(A).eigenvalues
    lags = time_constants(modes, 1.0)
    horizon = max(30 * lags[lags < 1e9].max(initial=0.0), n + 10)
    if (fastest := np.abs(modes).max(initial=0.0)) > 1 - 1e-9:
        horizon = max(min(horizon / 10, 2 / np.log(max(fastest, 1 + 1e-12))), n + 1)
    step = np.block([[A, -E[:n]], [np.zeros((count, n)), np.eye(count)]])
    with np.errstate(all="ignore"):
        return np.asarray(C @ np.linalg.matrix_power(step, int(horizon))[:n, n:] + E[n:])


@dataclass(frozen=True, kw_only=True)
class OffsetFree:
    """Whether a controller on this disturbance model can hold its variables with no offset.

    Attributes
    ----------
    detectable : bool
        The plant is, and ``rank [I - A, -Bs; C, Cs] = n + ns``.
    enough_disturbances : bool
        ``ns = p``
    enough_inputs : bool
        ``rank [I - A, -B; Hc C, Hc D] = n + nc``
    """

    detectable: bool
    enough_disturbances: bool
    enough_inputs: bool

    @property
    def holds(self) -> bool:
        return self.detectable and self.enough_disturbances and self.enough_inputs


def offset_free(
    model: LinearModel,
    *,
    Bs: ArrayLike | None = None,
    Cs: ArrayLike | None = None,
    Hc: ArrayLike | None = None,
) -> OffsetFree:
    """Check the plant `model`, before disturbances are added. A ramp counts once.

    `Hc` (nc, p) picks the controlled variables from the measurements; by default, all.
    """
    Bs, Cs = _columns(model, Bs, Cs)
    (p, n), count, rest = model.C.shape, Bs.shape[1], rest_matrix(model.A)
    Hc = np.eye(p) if Hc is None else checked("Hc", Hc, (None, p))
    whole = add_disturbances(model, Bs=Bs, Cs=Cs, Q=np.eye(count))
    steering = np.block([[rest, -model.B], [Hc @ model.C, Hc @ model.D]])
    return OffsetFree(
        detectable=lasting_observability(whole.A, whole.C).detectable,
        enough_disturbances=count == p,
        enough_inputs=scaled_rank(steering) == n + len(Hc),
    )


def _columns(
    model: LinearModel, Bs: ArrayLike | None, Cs: ArrayLike | None
) -> tuple[Matrix, Matrix]:
    (p, n), count = model.C.shape, 0
    if Bs is not None:
        count = checked("Bs", Bs, (n, None)).shape[1]
    elif Cs is not None:
        count = checked("Cs", Cs, (p, None)).shape[1]
    return checked_or_zero("Bs", Bs, (n, count)), checked_or_zero("Cs", Cs, (p, count))
