"""Estimators whose gain never changes: the stationary filter, observers and the open loop.

    x <- x + K (y - C x - D u - f),   P <- (I - K C) P (I - K C)' + K R K'

The time update is the Kalman filter's. K comes from the Riccati equation, from pole placement, or
is zero. So P does not set the gain here. It is the covariance of the error that this gain really
leaves under the model's noise, and it grows when readings are missing.
"""

from collections.abc import Sequence

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.interface import Block, Checkpoint
from softsense.estimation.core.jit import jit
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.design.stationary import stationary_gain
from softsense.estimation.kernels.filter_steps import (
    KernelInput,
    KernelModel,
    close_sample,
    extend,
    failed_variance,
    gather,
    is_wild,
    log_density,
    nearest_turn,
    predict,
    product_for,
)
from softsense.estimation.kernels.reporting import (
    KernelOutput,
    finish_report,
    record_innovation,
)
from softsense.estimation.linear.base import LinearEstimator
from softsense.estimation.linear.kalman import KalmanEstimator

_FORGOTTEN = 1e-6  # of an initial variance


class ObserverEstimator(LinearEstimator):
    """x(k|k) = x(k|k-1) + K e. It takes no lab results. With K = 0 it is the open loop."""

    def __init__(
        self,
        model: LinearModel,
        initial: Belief,
        K: Matrix,
        Kw: Matrix | None = None,
        *,
        periods: Vector | None = None,
    ) -> None:
        super().__init__(model, initial, periods=periods)
        self._gains = np.zeros(
            (len(model.C), self.kernel_model.rows.shape[1])
        )  # a row for each reading
        self._gains[:, : len(K)] = K.T
        if Kw is not None and self._carried_w:
            self._gains[:, len(K) : len(K) + len(Kw)] = Kw.T

    def _loop(
        self,
        kernel_model: KernelModel,
        x: Vector,
        P: Matrix,
        z: Vector,
        Z: Matrix,
        data: KernelInput,
        out: KernelOutput,
    ) -> float:
        return _run(kernel_model, self._gains, x, P, z, Z, data, out)

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        raise ModelError("smoothing", "needs a Kalman filter. Use the estimator type kalman.")


class StationaryEstimator(ObserverEstimator):
    """It starts with the stationary covariance, which is too small until the first guess fades."""

    def __init__(
        self, model: LinearModel, initial: Belief, *, periods: Vector | None = None
    ) -> None:
        self._settled = stationary_gain(model)
        start = Belief._computed(initial.x, self._settled.P_predicted)
        gains = self._settled.filter_gain, self._settled.noise_gain
        super().__init__(model, start, *gains, periods=periods)
        self.warm_up = self._samples_to_forget(initial.P)

    def start(self, belief: Belief | None = None) -> Checkpoint:
        return super().start(belief and Belief._computed(belief.x, self._settled.P_predicted))

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """From the stationary covariance, the time-varying gains are the stationary ones."""
        varying = KalmanEstimator(self.model, self._initial, periods=self._periods)
        return varying.smooth(checkpoint, blocks)

    def _samples_to_forget(self, P0: Matrix) -> int:
        """How long until what is left of the initial covariance is within the stationary one."""
        enough = np.maximum(np.diag(self._settled.P_predicted), _FORGOTTEN * np.diag(P0))
        watched = enough > 0

        def lingers(step: Matrix) -> bool:
            return bool((np.diag(step @ P0 @ step.T) > enough * (1 + 1e-9))[watched].any())

        powers = [self.model.A - self._settled.predictor_gain @ self.model.C]
        while lingers(powers[-1]) and len(powers) < 50:
            powers.append(powers[-1] @ powers[-1])
        samples, step = 0, np.eye(len(P0))
        for bit in reversed(range(len(powers))):
            if lingers(step @ powers[bit]):
                samples, step = samples + (1 << bit), step @ powers[bit]
        return samples + lingers(step)


@jit(nogil=True, error_model="numpy")
def _run(
    model: KernelModel,
    gains: Matrix,
    x: Vector,
    P: Matrix,
    z: Vector,
    Z: Matrix,
    data: KernelInput,
    out: KernelOutput,
) -> float:
    product = np.empty(model.F.shape)
    readings = np.empty((data.y.shape[1] + len(data.lab_row), 5))
    way = product_for(model.F)
    log_likelihood, taken = 0.0, 0
    for k in range(len(data.y)):
        extend(x, P, model.carried, z, Z)
        count, _ = gather(model, data, k, len(data.lab_row), readings)
        term = 0.0
        for i in range(count):
            readings[i, 1] = nearest_turn(model, z, int(readings[i, 0]), readings[i, 1])
        if count:
            e, Re = _update(z, Z, model.rows, gains, readings[:count])
            for i in range(count):  # each innovation, given those before it
                row, s = int(readings[i, 0]), Re[i, i]
                record_innovation(out, taken, k, row, -1, e[i], s, gains[row], 1.0)
                term += log_density(e[i], s)
                taken += 1
                for j in range(i + 1, count):
                    share = Re[j, i] / s
                    e[j] -= share * e[i]
                    for m in range(i + 1, count):
                        Re[j, m] -= share * Re[i, m]
        predict(model, z, Z, data.drive, k, x, P, product, way)
        log_likelihood += close_sample(model, x, P, z, Z, data, k, term, out, False)
    finish_report(out)
    return log_likelihood


@jit(error_model="numpy")
def _update(
    z: Vector, Z: Matrix, rows: Matrix, gains: Matrix, readings: Matrix
) -> tuple[Vector, Matrix]:
    """Joseph's form, which holds for any gain. Returns the innovations and their covariance."""
    count, size = len(readings), len(z)
    C, K, e = np.empty((count, size)), np.empty((count, size)), np.empty(count)
    for i in range(count):
        row, e[i] = int(readings[i, 0]), readings[i, 1]
        for j in range(size):
            C[i, j], K[i, j] = rows[row, j], gains[row, j]
            e[i] -= C[i, j] * z[j]
        if is_wild(e[i], readings[i, 3]):
            return np.zeros(count), np.diag(np.full(count, failed_variance(readings[i, 1], e[i])))
    CZ = np.dot(C, Z)
    Re, first = np.dot(CZ, C.T), np.dot(K.T, CZ)
    for i in range(size):
        for j in range(size):
            Z[i, j] -= first[i, j]
    rest = np.dot(Z, C.T)
    for i in range(count):
        Re[i, i] += readings[i, 2]
        for j in range(size):
            z[j] += K[i, j] * e[i]
            rest[j, i] -= readings[i, 2] * K[i, j]
    second = np.dot(rest, K)
    for i in range(size):
        for j in range(i + 1):
            Z[i, j] = Z[j, i] = (Z[i, j] - second[i, j] + Z[j, i] - second[j, i]) / 2
    return e, Re
