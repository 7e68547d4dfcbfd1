"""First beliefs that are taken from the first sample."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import Matrix, Vector, checked, root_of, symmetric
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.model import Belief, LinearModel, models_for
from softsense.estimation.core.scaling import equilibrated, or_one, rest_matrix
from softsense.estimation.symbolic.dynamics import Dynamics, FaultError

_SECOND = 1e-5  # the weight of a wish that must give way to another
_NEWTON_STEPS = 100
_RANK_TOLERANCE = 1e-11


def start_from_measurements(
    model: LinearModel, initial: Belief, y: ArrayLike, u: ArrayLike | None = None
) -> Belief:
    """Move `initial`, as little as its covariance allows, until it explains the readings.

    `y` is (p,), with NaN for a missing reading, and `u` is (m,). The covariance gains the noise of
    the readings that were copied.
    """
    C, error = _misfit(model, initial, y, _inputs(model, initial, u))
    root = root_of(initial.P)
    K = root @ np.linalg.pinv(C @ root, rcond=_RANK_TOLERANCE)
    return Belief._computed(initial.x + K @ error, symmetric(initial.P + K @ K.T))


def start_at_steady_state(
    model: LinearModel, initial: Belief, y: ArrayLike, u: ArrayLike | None = None
) -> Belief:
    """Move `initial` to where the model rests under the inputs `u`, and keep its covariance.

    Integrators and disturbances leave that open. They are set to explain the readings `y`, and
    else stay near `initial`. If the inputs allow no rest, the integrators are the ones that move.
    """
    u = _inputs(model, initial, u)
    rest, x = rest_matrix(model.A), initial.x
    M, rows, columns = equilibrated(rest)
    weight = np.where(np.diag(rest) == 0, _SECOND, 1.0)
    drift = (model.B @ u + model.d - rest @ x) / rows
    U, sizes, V = np.linalg.svd(M * weight[:, None])
    rank = int((sizes > _RANK_TOLERANCE).sum())
    move = columns * (V[:rank].T @ (U[:, :rank].T @ (drift * weight) / sizes[:rank]))

    C, error = _misfit(model, initial, y, u)
    near = np.where(initial.std > 0, _SECOND / or_one(initial.std), 0.0)
    free = columns[:, None] * V[rank:].T
    wishes = np.vstack([C @ free, near[:, None] * free])
    size = or_one(np.linalg.norm(wishes, axis=0))
    wanted = np.concatenate([error - C @ move, -near * move])
    move = move + free @ (np.linalg.lstsq(wishes / size, wanted, rcond=_RANK_TOLERANCE)[0] / size)
    return Belief._computed(x + move, initial.P)


def start_on_model(
    start: Callable[[LinearModel, Belief, Vector, Vector], Belief],
    dynamics: Dynamics,
    noise: LinearModel,
    initial: Belief,
    bounds: Matrix,
    y: Vector,
    u: Vector,
) -> Belief:
    """One of the two above for a nonlinear model, by Newton's method; `initial` if that fails."""
    x = before = initial.x
    for _ in range(_NEWTON_STEPS):
        try:
            found = start(dynamics.linearised(noise, x, u), initial, y, u)
        except (FaultError, ModelError, np.linalg.LinAlgError):
            x = (x + before) / 2
            continue
        before, x = x, np.clip(found.x, *bounds)
        if (np.abs(x - before) <= 1e-7 * (initial.std + np.abs(x))).all():
            return Belief._computed(x, found.P)
    return initial


def _inputs(model: LinearModel, initial: Belief, u: ArrayLike | None) -> Vector:
    row = None if u is None else checked("u", u, (model.B.shape[1],))[None]
    return np.asarray(models_for(model, 1, initial, row)[1][0])


def _misfit(model: LinearModel, initial: Belief, y: ArrayLike, u: Vector) -> tuple[Matrix, Vector]:
    """C and the innovation, for the readings that are present, with their noise made white."""
    y = checked("y", y, (len(model.C),), missing=True)
    read = ~np.isnan(y)
    error = y - model.C @ initial.x - model.D @ u - model.f
    std = np.sqrt(np.diag(model.R))[read]
    root = np.linalg.cholesky(model.R[np.ix_(read, read)] / std / std[:, None])
    white = np.linalg.solve(root, np.column_stack([model.C, error])[read] / std[:, None])
    return white[:, :-1], white[:, -1]
