"""The extended Kalman filter, with the exact Jacobians of the integrated step."""

from softsense.estimation.arrays import Matrix, Vector
from softsense.estimation.nonlinear import Image, NonlinearEstimator


class ExtendedEstimator(NonlinearEstimator):
    def _image(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Image:
        mean, slope = (self._dynamics.step_slope if stepping else self._dynamics.read_slope)(x, u)
        return Image(mean, slope[:, : len(x)], self._identity, P, 0.0)
