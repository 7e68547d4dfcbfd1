"""Looking ahead with no more readings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.analysis.properties import controllability_gramian
from softsense.estimation.core.arrays import Matrix, root_of, symmetric
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.model import Belief, LinearModel, Models, models_for


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """Means and covariances at K samples.

    Attributes
    ----------
    x, P : (K, n), (K, n, n) ndarray
        The states.
    y, P_y : (K, p), (K, p, p) ndarray
        The measurements, without the noise of a reading: add R for that.
    z, P_z : (K, r), (K, r, r) ndarray
        The outputs.
    """

    x: Matrix
    P: Matrix
    y: Matrix
    P_y: Matrix
    z: Matrix
    P_z: Matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariances:
    """Of the states (`P`), the measurements without a reading's noise (`P_y`), and the outputs."""

    P: Matrix
    P_y: Matrix
    P_z: Matrix


def forecast(
    model: Models, predicted: Belief, steps: int, u: ArrayLike | None = None
) -> Trajectory:
    """Predict the samples k+1 to k+steps.

    Parameters
    ----------
    model : LinearModel, or a sequence of `steps`
    predicted : Belief
        At (k+1|k), such as `FilterResult.predicted`. It is the first row of the result, and holds
        the only step on which S bears.
    steps : int
    u : (steps, m) array_like, optional
        The inputs at the samples k+1 and on.
    """
    if steps < 1:
        raise ModelError("steps", f"is {steps}, but must be at least 1.")
    models, u = models_for(model, steps, predicted, u)
    x, P = [predicted.x], [predicted.P]
    with np.errstate(all="ignore"):
        for each, inputs in zip(models[:-1], u, strict=False):
            x.append(each.A @ x[-1] + each.B @ inputs + each.d)
            P.append(symmetric(each.A @ P[-1] @ each.A.T + each.G @ each.Q @ each.G.T))
    if not (np.isfinite(x[-1]).all() and np.isfinite(P[-1]).all()):
        raise EstimationError("The forecast overflowed, as the model is unstable. Ask for less.")
    return Trajectory(**trajectory_fields(models, np.array(x), np.array(P), u))


def open_loop_covariances(model: LinearModel) -> Covariances:
    """What a long forecast settles on: ``P = A P A' + G Q G'``. The model must be stable."""
    P = controllability_gramian(model.A, model.G @ root_of(model.Q))
    return Covariances(P=P, P_y=model.C @ P @ model.C.T, P_z=model.H @ P @ model.H.T)


def trajectory_fields(
    models: Sequence[LinearModel], x: Matrix, P: Matrix, u: Matrix
) -> dict[str, Matrix]:
    C, D, f, H, h = (np.array([getattr(model, letter) for model in models]) for letter in "CDfHh")
    return {
        "x": x,
        "P": P,
        "y": (C @ x[:, :, None] + D @ u[:, :, None])[:, :, 0] + f,
        "P_y": C @ P @ C.swapaxes(1, 2),
        "z": (H @ x[:, :, None])[:, :, 0] + h,
        "P_z": H @ P @ H.swapaxes(1, 2),
    }
