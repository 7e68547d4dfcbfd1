"""Running a filter, an observer or the smoother over arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import Matrix, Vector, checked
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.interface import Block, FilterRun, Form
from softsense.estimation.core.model import Belief, LinearModel, Models, models_for
from softsense.estimation.design.stationary import stationary_gain
from softsense.estimation.kernels.wrapping import checked_periods
from softsense.estimation.linear.base import LinearEstimator
from softsense.estimation.linear.fixed_gain import ObserverEstimator, StationaryEstimator
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.estimation.linear.prediction import Trajectory, trajectory_fields
from softsense.estimation.linear.smoother import Adjoint, Trace, smooth_backward
from softsense.estimation.linear.square_root import SquareRootEstimator

Gain: TypeAlias = Literal["time_varying", "stationary"]
Numerics: TypeAlias = Literal["standard", "square_root"]


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterResult:
    """A filter's run over K samples. Row k is at (k|k), or at (k+1|k) in predictive form.

    Attributes
    ----------
    x, x_std : (K, n) ndarray
        The states and their standard deviations.
    y, y_std : (K, p) ndarray
        The measurements, without the noise of a reading.
    z, z_std : (K, r) ndarray
        The outputs.
    P : (K, n, n) ndarray or None
        The states' covariances, if they were asked for.
    normalized_innovations : (K, p) ndarray
        Each reading's surprise, given all before it, over its standard deviation; or NaN.
    filtered, predicted : Belief
        At (k|k) and (k+1|k) for the last sample. `predicted` is the prior for a next call.
    w : (q,) ndarray
        The last sample's process noise at (k|k); zero unless the model has S.
    log_likelihood : float
        Of all the readings. It means that only for a Kalman filter, whose innovations are white.
    """

    x: Matrix
    x_std: Matrix
    y: Matrix
    y_std: Matrix
    z: Matrix
    z_std: Matrix
    P: Matrix | None
    normalized_innovations: Matrix
    filtered: Belief
    predicted: Belief
    w: Vector
    log_likelihood: float


@dataclass(frozen=True, eq=False, kw_only=True)
class SmootherResult(Trajectory):
    """A `Trajectory` given all the readings, with the process noise.

    Attributes
    ----------
    w, P_w : (K, q), (K, q, q) ndarray
    """

    w: Matrix
    P_w: Matrix


def kalman_filter(
    model: Models,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    form: Form = "measurement_update",
    gain: Gain = "time_varying",
    numerics: Numerics = "standard",
    covariances: bool = False,
    wraps_at: ArrayLike | None = None,
) -> FilterResult:
    """Run the Kalman filter over K samples.

    Parameters
    ----------
    model : LinearModel, or a sequence of K
        With a sequence, entry k gives sample k's readings and the step from it to the next.
    prior : Belief
        At the first sample, before its measurements.
    y : (K, p) array_like
        NaN marks a missing reading.
    u : (K, m) array_like, optional
        Needed if the model has inputs. Row k acts from sample k to the next.
    form : {"measurement_update", "predictive"}
        Whether row k of the result is at (k|k), or at (k+1|k) with the inputs and the model held.
    gain : {"time_varying", "stationary"}
        The stationary filter puts the stationary covariance in place of ``prior.P``.
    numerics : {"standard", "square_root"}
        The second is slower, and survives readings far sharper than the belief.
    covariances : bool
        Keep P for every sample.
    wraps_at : (p,) array_like, optional
        For each reading that is known only modulo a period, that period; else 0. The results go on
        without a jump.

    Raises
    ------
    ModelError
        If an argument does not fit the model.
    EstimationError
        If the numbers overflow or lose all their precision.
    """
    kind = _kind(model, gain, numerics)
    make = _maker(StationaryEstimator if gain == "stationary" else kind, prior, wraps_at)
    return _filter(make, model, prior, y, u, form, covariances)


def log_likelihood(
    model: Models,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    numerics: Numerics = "standard",
    wraps_at: ArrayLike | None = None,
) -> float:
    """The readings' log-likelihood alone, as for a search. The arguments are `kalman_filter`'s."""
    kind = _kind(model, "time_varying", numerics)
    _, u, y = _checked(model, prior, y, u)
    runs = _forward(_maker(kind, prior, wraps_at), model, u, y, traced=False, report_all=False)
    return sum(run.log_likelihood for _, run, _ in runs)


def observe(
    model: Models,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    K: ArrayLike | None = None,
    form: Form = "measurement_update",
    covariances: bool = False,
    wraps_at: ArrayLike | None = None,
) -> FilterResult:
    """Run an observer, ``x(k|k) = x(k|k-1) + K e``; or, with no (n, p) gain `K`, the open loop.

    The other arguments are as for `kalman_filter`. The covariance is that of the error which this
    gain leaves under the model's noise, so it is never less than the Kalman filter's.
    """

    def estimator(each: LinearModel) -> LinearEstimator:
        shape = each.C.T.shape
        gain = np.zeros(shape) if K is None else checked("K", K, shape)
        return _maker(ObserverEstimator, prior, wraps_at, K=gain)(each)

    return _filter(estimator, model, prior, y, u, form, covariances)


def smooth(
    model: Models,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    gain: Gain = "time_varying",
    numerics: Numerics = "standard",
    wraps_at: ArrayLike | None = None,
) -> SmootherResult:
    """Estimate every sample from all the readings, by Bryson and Frazier's method.

    The arguments are as for `kalman_filter`. `numerics` is that of the forward pass.
    """
    kind = _kind(model, gain, numerics)
    models, u, y = _checked(model, prior, y, u)
    if gain == "stationary":  # from here, the time-varying gains are the stationary ones
        prior = Belief._computed(prior.x, stationary_gain(models[0]).P_predicted)
    runs = _forward(_maker(kind, prior, wraps_at, carry_w=True), model, u, y, traced=True)
    n, q = models[0].G.shape
    later, means, covariances = Adjoint.none(n), [], []
    for estimator, _, trace in reversed(runs):
        assert trace is not None
        later = smooth_backward(estimator.kernel_model, trace, later)
        means.append(trace.z[:, : n + q])
        covariances.append(trace.Z[:, : n + q, : n + q])
    z, Z = np.concatenate(means[::-1]), np.concatenate(covariances[::-1])
    fields = trajectory_fields(models, z[:, :n], Z[:, :n, :n], u)
    return SmootherResult(**fields, w=z[:, n:], P_w=Z[:, n:, n:])


def _maker(
    kind: Callable[..., LinearEstimator], prior: Belief, wraps_at: ArrayLike | None, **more: object
) -> Callable[[LinearModel], LinearEstimator]:
    return lambda each: kind(each, prior, periods=checked_periods(wraps_at, len(each.C)), **more)


def check_word(name: str, word: str, words: object) -> None:
    if word not in get_args(words):
        raise ModelError(name, f"is {word!r}, but must be one of {get_args(words)}.")


def _kind(
    model: Models, gain: Gain, numerics: Numerics
) -> type[KalmanEstimator | SquareRootEstimator]:
    check_word("gain", gain, Gain)
    check_word("numerics", numerics, Numerics)
    if gain == "stationary" and (numerics != "standard" or not isinstance(model, LinearModel)):
        raise ModelError("gain", "can be stationary only with one model and standard numerics.")
    return SquareRootEstimator if numerics == "square_root" else KalmanEstimator


def _checked(
    model: Models, prior: Belief, y: ArrayLike, u: ArrayLike | None
) -> tuple[Sequence[LinearModel], Matrix, Matrix]:
    first = model if isinstance(model, LinearModel) else next(iter(model), None)
    y = checked(
        "y", y, (None, len(first.C) if isinstance(first, LinearModel) else None), missing=True
    )
    if not len(y):
        raise ModelError("y", "has no rows. Give one for each sample.")
    models, u = models_for(model, len(y), prior, u)
    return models, u, y


def _forward(
    make: Callable[[LinearModel], LinearEstimator],
    model: Models,
    u: Matrix,
    y: Matrix,
    *,
    traced: bool,
    report_all: bool = True,
    ahead: bool = False,
) -> list[tuple[LinearEstimator, FilterRun, Trace | None]]:
    """One compiled run for each stretch of samples that share a model."""
    runs: list[tuple[LinearEstimator, FilterRun, Trace | None]] = []
    start, stretches = 0, [(model, len(y))] if isinstance(model, LinearModel) else _lengths(model)
    for each, length in stretches:
        stop, estimator, trace = start + length, make(each), None
        checkpoint = runs[-1][1].checkpoint if runs else estimator.start()
        block = Block(u[start:stop], y[start:stop])
        if traced:
            run, trace = estimator.trace(checkpoint, block, ahead=ahead)
        else:
            run = estimator.advance(checkpoint, block, report_all=report_all, ahead=ahead)
        if run.failed.any():
            raise EstimationError(
                "The filter overflowed or lost its precision at sample "
                f"{start + run.failed.argmax()}. Look for an unstable state that no reading sees, "
                "or a wild reading. For readings far sharper than the prior, use square_root."
            )
        runs.append((estimator, run, trace))
        start = stop
    return runs


def _lengths(models: Sequence[LinearModel]) -> list[tuple[LinearModel, int]]:
    return [(each, len(list(stretch))) for each, stretch in groupby(models)]


def _stacked(parts: list[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _filter(
    make: Callable[[LinearModel], LinearEstimator],
    model: Models,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None,
    form: Form,
    covariances: bool,
) -> FilterResult:
    check_word("form", form, Form)
    _, u, y = _checked(model, prior, y, u)
    ahead, n = form == "predictive", len(prior.x)
    runs = _forward(make, model, u, y, traced=covariances, ahead=ahead)
    P = [trace.P_next if ahead else trace.Z[:, :n, :n] for _, _, trace in runs if trace]
    return FilterResult(**result_fields([run for _, run, _ in runs], P))


def result_fields(runs: list[FilterRun], P: list[Matrix]) -> dict[str, Any]:
    """Of a `FilterResult`, from consecutive runs. `P` is empty if it was not asked for."""
    n, p = len(runs[0].filtered.x), runs[0].normalized_innovations.shape[1]
    x, y, z = np.split(_stacked([run.values for run in runs]), [n, n + p], axis=1)
    x_std, y_std, z_std = np.split(_stacked([run.stds for run in runs]), [n, n + p], axis=1)
    return {
        "x": x, "x_std": x_std, "y": y, "y_std": y_std, "z": z, "z_std": z_std,
        "P": _stacked(P) if P else None,
        "normalized_innovations": _stacked([run.normalized_innovations for run in runs]),
        "filtered": runs[-1].filtered, "predicted": runs[-1].checkpoint.belief, "w": runs[-1].w,
        "log_likelihood": sum(run.log_likelihood for run in runs),
    }  # fmt: skip
