"""The likeliest state after one sample's readings, for when a single linearisation misses it.

    minimise  |x - x_prior|^2 / P  +  |y - h(x)|^2 / R

These are Gauss-Newton steps, as in the iterated extended filter (Bell and Cathey, 1993). Each is
halved until it lowers the cost, so it can neither swing across a steep curve nor leave the model.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector, root_of
from softsense.estimation.core.model import Belief
from softsense.estimation.symbolic.dynamics import FaultError

_MOST_STEPS, _MOST_HALVINGS = 100, 50
_SETTLED = 1e-6  # a fall in the cost


def likeliest_state(
    prior: Belief, R: Matrix, misfit: Callable[[Vector], tuple[Vector, Matrix]]
) -> Vector:
    """`misfit` gives y - h(x) and the Jacobian of h, or raises `FaultError`."""
    root, whitener = root_of(prior.P), np.linalg.inv(np.linalg.cholesky(R))

    def at(a: Vector) -> tuple[float, Vector, Matrix]:
        """For x = x_prior + root a, so that a singular P is no obstacle."""
        e, C = misfit(prior.x + root @ a)
        e = whitener @ e
        return float(a @ a + e @ e), e, whitener @ C @ root

    a = np.zeros(len(root))
    cost, e, M = at(a)
    for _ in range(_MOST_STEPS):
        U, sizes, V = np.linalg.svd(M, full_matrices=False)
        step, tried = (sizes / (1 + sizes**2) * (U.T @ (e + M @ a))) @ V - a, (math.inf, e, M)
        for _ in range(_MOST_HALVINGS):
            with suppress(FaultError):
                if (tried := at(a + step))[0] < cost:
                    break
            step /= 2
        else:
            return np.asarray(prior.x + root @ a)
        a, fall, (cost, e, M) = a + step, cost - tried[0], tried
        if fall < _SETTLED * (1 + cost):
            return np.asarray(prior.x + root @ a)
    raise FaultError("The measurement update did not converge. Check the equations under measure.")
