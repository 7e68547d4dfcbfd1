"""State estimation on plain arrays. The names exported here are public; submodules are not."""

from softsense.estimation.analysis.consistency import Consistency, consistency
from softsense.estimation.analysis.properties import (
    Controllability,
    Observability,
    Stability,
    controllability,
    controllability_gramian,
    observability,
    observability_gramian,
    stability,
    time_constants,
)
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.design.kalman_bucy import (
    ContinuousGain,
    ContinuousResult,
    continuous_filter,
    continuous_gain,
)
from softsense.estimation.design.lqg import Regulator, lqg_eigenvalues, regulator_gain
from softsense.estimation.design.observers import butterworth_poles, movable_modes, observer_gain
from softsense.estimation.design.stationary import StationaryGain, stationary_gain
from softsense.estimation.initial_state import start_at_steady_state, start_from_measurements
from softsense.estimation.linear.filtering import (
    FilterResult,
    SmootherResult,
    kalman_filter,
    log_likelihood,
    observe,
    smooth,
)
from softsense.estimation.linear.prediction import (
    Covariances,
    Trajectory,
    forecast,
    open_loop_covariances,
)
from softsense.estimation.models.discretization import discretize
from softsense.estimation.models.disturbances import (
    DisturbanceColumns,
    OffsetFree,
    add_disturbances,
    auto_disturbances,
    offset_free,
)
from softsense.estimation.models.transfer_functions import Realization, TransferFunction, realize
from softsense.estimation.nonlinear.filtering import (
    ParticleResult,
    ensemble_filter,
    extended_filter,
    moving_horizon,
    particle_filter,
    unscented_filter,
)
from softsense.estimation.nonlinear.model import NonlinearModel
from softsense.estimation.sysid.innovation_form import InnovationModel
from softsense.estimation.sysid.polynomial import (
    PolynomialModel,
    from_polynomial,
    to_armax,
    to_arx,
    to_box_jenkins,
)
from softsense.estimation.sysid.search import Identified, identify

__all__ = [
    "Belief",
    "Consistency",
    "ContinuousGain",
    "ContinuousResult",
    "Controllability",
    "Covariances",
    "DisturbanceColumns",
    "EstimationError",
    "FilterResult",
    "Identified",
    "InnovationModel",
    "LinearModel",
    "ModelError",
    "NonlinearModel",
    "Observability",
    "OffsetFree",
    "ParticleResult",
    "PolynomialModel",
    "Realization",
    "Regulator",
    "SmootherResult",
    "Stability",
    "StationaryGain",
    "Trajectory",
    "TransferFunction",
    "add_disturbances",
    "auto_disturbances",
    "butterworth_poles",
    "consistency",
    "continuous_filter",
    "continuous_gain",
    "controllability",
    "controllability_gramian",
    "discretize",
    "ensemble_filter",
    "extended_filter",
    "forecast",
    "from_polynomial",
    "identify",
    "kalman_filter",
    "log_likelihood",
    "lqg_eigenvalues",
    "movable_modes",
    "moving_horizon",
    "observability",
    "observability_gramian",
    "observe",
    "observer_gain",
    "offset_free",
    "open_loop_covariances",
    "particle_filter",
    "realize",
    "regulator_gain",
    "smooth",
    "stability",
    "start_at_steady_state",
    "start_from_measurements",
    "stationary_gain",
    "time_constants",
    "to_armax",
    "to_arx",
    "to_box_jenkins",
    "unscented_filter",
]
