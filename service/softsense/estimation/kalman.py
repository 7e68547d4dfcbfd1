"""The time-varying Kalman filter."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.arrays import Matrix, Vector, checked, symmetric
from softsense.estimation.contract import Block, Checkpoint, Pass
from softsense.estimation.errors import EstimationError, ModelError
from softsense.estimation.kernel import Layout, run
from softsense.estimation.model import Belief, LinearModel

Form: TypeAlias = Literal["measurement_update", "predictive"]


class KalmanEstimator:
    """The filter behind the estimator contract."""

    def __init__(self, model: LinearModel, initial: Belief, form: Form) -> None:
        self._model = model
        self._initial = initial
        self._ahead = form == "predictive"
        self._process_noise = symmetric(model.G @ model.Q @ model.G.T)
        self._layout = _lay_out(model, initial, self._process_noise)

    def start(self) -> Checkpoint:
        return Checkpoint(self._initial)

    def advance(self, checkpoint: Checkpoint, block: Block, *, report_all: bool) -> Pass:
        layout, lab = self._layout, block.lab
        x, P = checkpoint.belief.x.copy(), checkpoint.belief.P.copy()
        n, size = len(x), layout.rows.shape[1]
        z, Z = np.empty(size), np.empty((size, size))
        shape = (len(block.y) if report_all else 1, n + len(layout.rows))
        values, stds = np.full(shape, np.nan), np.full(shape, np.nan)
        failed = np.empty(len(block.y), dtype=np.bool_)
        log_likelihood = run(
            layout, x, P, np.ascontiguousarray(block.u), np.ascontiguousarray(block.y),
            (lab.row, lab.measurement, lab.value, lab.variance),
            self._ahead, z, Z, values, stds, failed,
        )  # fmt: skip
        w = np.zeros(len(self._model.Q))
        w[: layout.F.shape[1] - n] = z[n : layout.F.shape[1]]
        return Pass(
            values=values,
            stds=stds,
            failed=failed,
            log_likelihood=log_likelihood,
            filtered=Belief._computed(z[:n], Z[:n, :n]),
            w=w,
            checkpoint=Checkpoint(Belief._computed(x, P)),
        )

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint | None:
        """By repeated squaring of the one-sample step."""
        x, P = checkpoint.belief.x, checkpoint.belief.P
        with np.errstate(all="ignore"):
            A, drive, noise = self._model.A, self._model.B @ u + self._model.d, self._process_noise
            while samples:
                if samples & 1:
                    x, P = A @ x + drive, symmetric(A @ P @ A.T + noise)
                A, drive, noise = A @ A, A @ drive + drive, A @ noise @ A.T + noise
                samples >>= 1
        if not (np.isfinite(x).all() and np.isfinite(P).all()):
            return None
        return Checkpoint(Belief._computed(x, P))


def _lay_out(model: LinearModel, initial: Belief, process_noise: Matrix) -> Layout:
    """Carry only the noise that is correlated: with none, the plain sequential filter is left."""
    n, p, r = len(model.A), len(model.C), len(model.H)
    q = len(model.Q) if model.S.any() else 0
    variance = np.diag(model.R).copy()
    correlated = (model.R - np.diag(variance)).any(axis=0) | model.S.any(axis=0)
    S = model.S[:q, correlated]
    carried = np.block([[model.Q[:q, :q], S], [S.T, model.R[np.ix_(correlated, correlated)]]])
    rows = np.zeros((p + r, n + len(carried)))
    rows[:, :n] = np.vstack([model.C, model.H])
    rows[:p, n + q :] = np.eye(p)[:, correlated]
    layout = Layout(
        F=np.hstack([model.A, model.G[:, :q]]),
        B=model.B,
        d=model.d,
        added=np.zeros((n, n)) if q else process_noise,
        carried=carried,
        rows=rows,
        D=np.vstack([model.D, np.zeros((r, model.D.shape[1]))]),
        f=np.concatenate([model.f, model.h]),
        own=np.where(correlated, 0.0, variance),
        total=variance,
        x0=initial.x,
        P0=initial.P,
    )
    # One memory order, so that one compiled loop serves every model.
    return Layout(*(np.array(array, order="C") for array in layout))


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
    filtered, predicted : Belief
        At (k|k) and (k+1|k) for the last sample. `predicted` is the prior for a next call.
    w : (q,) ndarray
        The last sample's process noise at (k|k); zero unless the model has S.
    log_likelihood : float
        Of all the readings.
    """

    x: Matrix
    x_std: Matrix
    y: Matrix
    y_std: Matrix
    z: Matrix
    z_std: Matrix
    filtered: Belief
    predicted: Belief
    w: Vector
    log_likelihood: float


def kalman_filter(
    model: LinearModel,
    prior: Belief,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    form: Form = "measurement_update",
) -> FilterResult:
    """Run the time-varying Kalman filter over K samples.

    Parameters
    ----------
    model : LinearModel
    prior : Belief
        At the first sample, before its measurements.
    y : (K, p) array_like
        NaN marks a missing reading.
    u : (K, m) array_like, optional
        Needed if the model has inputs. Row k acts from sample k to the next.
    form : {"measurement_update", "predictive"}
        Whether row k of the result is at (k|k), or at (k+1|k) with the inputs held.

    Raises
    ------
    ModelError
        If an argument does not fit the model.
    EstimationError
        If the numbers overflow or lose all their precision.
    """
    if form not in get_args(Form):
        raise ModelError("form", f"is {form!r}, but must be one of {get_args(Form)}.")
    (p, n), m = model.C.shape, model.B.shape[1]
    checked("prior.x", prior.x, (n,))
    y = checked("y", y, (None, p), missing=True)
    if not len(y):
        raise ModelError("y", "has no rows. Give one for each sample.")
    u = checked("u", np.zeros((len(y), 0)) if u is None else u, (len(y), m))
    estimator = KalmanEstimator(model, prior, form)
    done = estimator.advance(estimator.start(), Block(u, y), report_all=True)
    if done.failed.any():
        raise EstimationError(
            f"The filter overflowed or lost its precision at sample {done.failed.argmax()}. "
            "Look for an unstable state that no reading sees, a wild reading, "
            "or a prior far vaguer than the readings."
        )
    x, y, z = np.split(done.values, [n, n + p], axis=1)
    x_std, y_std, z_std = np.split(done.stds, [n, n + p], axis=1)
    return FilterResult(
        x=x, x_std=x_std, y=y, y_std=y_std, z=z, z_std=z_std,
        filtered=done.filtered, predicted=done.checkpoint.belief, w=done.w,
        log_likelihood=done.log_likelihood,
    )  # fmt: skip
