"""Running the nonlinear estimators over arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import Flags, Matrix, checked
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.interface import Block, Checkpoint, FilterRun, Form
from softsense.estimation.core.model import Belief, LinearModel, models_for
from softsense.estimation.kernels.wrapping import checked_periods
from softsense.estimation.linear.filtering import FilterResult, check_word, result_fields
from softsense.estimation.nonlinear.base import NonlinearEstimator, NonlinearProblem
from softsense.estimation.nonlinear.ensemble import EnsembleEstimator
from softsense.estimation.nonlinear.extended import ExtendedEstimator
from softsense.estimation.nonlinear.model import NonlinearModel
from softsense.estimation.nonlinear.moving_horizon import MovingHorizonEstimator
from softsense.estimation.nonlinear.particle import ParticleEstimator
from softsense.estimation.nonlinear.unscented import UnscentedEstimator
from softsense.estimation.symbolic.dynamics import LinearDynamics

_AT_ONCE = 4096  # samples


@dataclass(frozen=True, eq=False, kw_only=True)
class ParticleResult(FilterResult):
    """A `FilterResult`, which also says where not to trust it.

    Attributes
    ----------
    collapsed : (K,) ndarray of bool
        The samples whose readings only a handful of the particles agreed with.
    """

    collapsed: Flags


def extended_filter(
    model: NonlinearModel | LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    bounds: ArrayLike | None = None,
    wraps_at: ArrayLike | None = None,
    form: Form = "measurement_update",
    covariances: bool = False,
) -> FilterResult:
    """Run the extended Kalman filter, whose update is iterated where one linearisation fails.

    Parameters
    ----------
    model : NonlinearModel or LinearModel
    prior, y, u, wraps_at, form, covariances
        As for `kalman_filter`.
    bounds : (n, 2) array_like, optional
        Each state's low and high end, which may be infinite.

    Raises
    ------
    ModelError
        If an argument does not fit the model.
    EstimationError
        If the model has no value at a sample, or the filter diverges. It names the sample.
    """
    setting = model, prior, y, u, bounds, wraps_at, form, covariances
    return FilterResult(**_run(ExtendedEstimator, *setting)[0])


def unscented_filter(
    model: NonlinearModel | LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    alpha: float | None = None,
    beta: float = 2.0,
    kappa: float = 0.0,
    bounds: ArrayLike | None = None,
    wraps_at: ArrayLike | None = None,
    form: Form = "measurement_update",
    covariances: bool = False,
) -> FilterResult:
    """Run the unscented Kalman filter, with van der Merwe's `alpha`, `beta` and `kappa`.

    By default the sigma points lie within sqrt(3) standard deviations. The other arguments are as
    for `extended_filter`.
    """
    setting = model, prior, y, u, bounds, wraps_at, form, covariances
    return FilterResult(**_run(lambda it: UnscentedEstimator(it, alpha, beta, kappa), *setting)[0])


def moving_horizon(
    model: NonlinearModel | LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    horizon: int = MovingHorizonEstimator.DEFAULT_HORIZON,
    bounds: ArrayLike | None = None,
    wraps_at: ArrayLike | None = None,
    form: Form = "measurement_update",
    covariances: bool = False,
) -> FilterResult:
    """Run moving-horizon estimation, which solves again for the `horizon` samples before each.

    The other arguments are as for `extended_filter`.
    """
    setting = model, prior, y, u, bounds, wraps_at, form, covariances
    return FilterResult(**_run(lambda it: MovingHorizonEstimator(it, horizon), *setting)[0])


def ensemble_filter(
    model: NonlinearModel | LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    members: int = EnsembleEstimator.DEFAULT_MEMBERS,
    seed: int = 0,
    bounds: ArrayLike | None = None,
    wraps_at: ArrayLike | None = None,
    form: Form = "measurement_update",
    covariances: bool = False,
) -> FilterResult:
    """Run the ensemble Kalman filter. The same `seed` gives the same result.

    The members are drawn from `prior` at each call, so pass a whole record at once. The other
    arguments are as for `extended_filter`.
    """
    setting = model, prior, y, u, bounds, wraps_at, form, covariances
    return FilterResult(**_run(lambda it: EnsembleEstimator(it, members, seed), *setting)[0])


def particle_filter(
    model: NonlinearModel | LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    members: int = ParticleEstimator.DEFAULT_MEMBERS,
    seed: int = 0,
    bounds: ArrayLike | None = None,
    wraps_at: ArrayLike | None = None,
    form: Form = "measurement_update",
    covariances: bool = False,
) -> ParticleResult:
    """Run the particle filter, with `members` particles. The arguments are `ensemble_filter`'s."""
    setting = model, prior, y, u, bounds, wraps_at, form, covariances
    fields, runs = _run(lambda it: ParticleEstimator(it, members, seed), *setting)
    collapsed = [run.cautions.any(axis=1) for run in runs if run.cautions is not None]
    return ParticleResult(**fields, collapsed=np.concatenate(collapsed))


def _run(
    make: Callable[[NonlinearProblem], NonlinearEstimator],
    model: NonlinearModel | LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None,
    bounds: ArrayLike | None,
    wraps_at: ArrayLike | None,
    form: Form,
    covariances: bool,
) -> tuple[dict[str, Any], list[FilterRun]]:
    check_word("form", form, Form)
    if not isinstance(model, NonlinearModel | LinearModel):
        raise ModelError("model", "must be a NonlinearModel or a LinearModel.")
    noise, ahead = model if isinstance(model, LinearModel) else model._noise, form == "predictive"
    y = checked("y", y, (None, len(noise.C)), missing=True)
    if not len(y):
        raise ModelError("y", "has no rows. Give one for each sample.")
    block = Block(models_for(noise, len(y), prior, u)[1], y)
    dynamics = LinearDynamics(model) if isinstance(model, LinearModel) else model._dynamics(prior)
    (low, high), periods = _checked_bounds(bounds, prior), checked_periods(wraps_at, len(noise.C))
    estimator = make(NonlinearProblem(dynamics, noise, prior, low, high, periods, ahead))
    checkpoint, runs, P = estimator.start(), list[FilterRun](), list[Matrix]()
    for start in range(0, len(y), length := 1 if covariances else _AT_ONCE):
        part = block.part(start, min(start + length, len(y)))
        run = estimator.advance(checkpoint, part, report_all=True, ahead=ahead)
        if run.failed.any():
            stop = int(run.failed.argmax()) + 1
            fault = estimator.advance(checkpoint, part.part(0, stop), report_all=False).fault
            cause = fault.message if fault else ""
            raise EstimationError(f"The filter failed at sample {start + stop - 1}. {cause}")
        checkpoint = run.checkpoint
        P += [(checkpoint.belief if ahead else run.filtered).P[None]] * covariances
        runs.append(replace(run, checkpoint=Checkpoint(checkpoint.belief)))
    return result_fields(runs, P), runs


def _checked_bounds(bounds: ArrayLike | None, prior: Belief) -> Matrix:
    ends = np.full((len(prior.x), 2), [-np.inf, np.inf])
    if bounds is not None:
        try:
            ends = np.array(bounds, np.float64)
        except (TypeError, ValueError):
            raise ModelError("bounds", "must hold numbers, in pairs of low and high.") from None
    if ends.shape != (len(prior.x), 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise ModelError(
            "bounds",
            f"must have shape ({len(prior.x)}, 2), each low below its high. An end may be inf.",
        )
    return ends.T.copy()
