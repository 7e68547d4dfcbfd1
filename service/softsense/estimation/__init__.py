"""State estimation on plain arrays. The names exported here are public; submodules are not."""

from softsense.estimation.continuous import discretize
from softsense.estimation.errors import EstimationError, ModelError
from softsense.estimation.kalman import FilterResult, kalman_filter
from softsense.estimation.model import Belief, LinearModel

__all__ = [
    "Belief",
    "EstimationError",
    "FilterResult",
    "LinearModel",
    "ModelError",
    "discretize",
    "kalman_filter",
]
