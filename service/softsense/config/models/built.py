"""What the reader of each model type returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from softsense.config.schema import Fitted, Signal
from softsense.estimation import Belief, LinearModel
from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.models.regression_terms import Terms
from softsense.estimation.symbolic.dynamics import Dynamics


@dataclass(frozen=True)
class BuiltModel:
    """A discrete model in deviations from nominal, with its states in absolute values."""

    model: LinearModel
    states: tuple[Signal, ...]
    initial: Belief
    push: Matrix | None  # one sample's effect of a push on each state; None for generated states
    # By disturbance: what it adds to each input, to each state's equation and to each measurement.
    entering: Mapping[str, Vector] = field(default_factory=dict)
    dynamics: Dynamics | None = None  # of a nonlinear model, of which `model` is the linearisation
    problem: str = ""  # why there is no such linearisation
    fingerprint: object = None  # changes when the equations do
    terms: Terms | None = None  # of a regression
    fitted: Fitted | None = None
