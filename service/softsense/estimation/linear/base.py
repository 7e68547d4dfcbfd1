"""What the linear estimators share: all of the contract but the compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector, symmetric
from softsense.estimation.core.interface import Block, Checkpoint, FilterRun
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.kernels.filter_steps import KernelInput, KernelModel
from softsense.estimation.kernels.reporting import KernelOutput
from softsense.estimation.linear.smoother import Adjoint, Trace, smooth_backward
from softsense.estimation.models.regression_terms import Terms

_SMALL_MODEL = 20  # states; with so few, a segment's overhead would rival its samples
_LARGE_MEMORY = 10_000  # numbers in a checkpoint
_NO_ROWS, _NO_TERMS = np.zeros(0, np.int64), np.zeros((0, 0))


class LinearEstimator(ABC):
    """A subclass may keep a root of each covariance in its place: hence `cov_or_root`."""

    def __init__(
        self,
        model: LinearModel,
        initial: Belief,
        *,
        carry_w: bool = False,
        terms: Terms | None = None,
        periods: Vector | None = None,
    ) -> None:
        """With `carry_w`, w is in the trace even where it is independent of the readings.

        `terms` fill in the first states' entries of C and H at each sample.
        """
        self.model, self._terms = model, terms
        self.warm_up, self.segment_samples = 0, 1024 if len(model.A) <= _SMALL_MODEL else 256
        if terms is not None:
            self.warm_up = terms.response
            self.segment_samples = 256 if terms.memory_size < _LARGE_MEMORY else 4096
        self._initial = initial
        self._periods = np.zeros(len(model.C)) if periods is None else periods
        self._process_noise = self._cov_or_root(symmetric(model.G @ model.Q @ model.G.T))
        self._carried_w = len(model.Q) if carry_w or model.S.any() else 0
        self.kernel_model = self._kernel_model()

    @abstractmethod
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
        """Advance `x` and `P` in place, and return the log-likelihood.

        `z` and `Z` receive the extended belief after the last sample's readings.
        """

    def _cov_or_root(self, covariance: Matrix) -> Matrix:
        return covariance

    def _covariance(self, cov_or_root: Matrix) -> Matrix:
        """Of one matrix, or of a stack."""
        return cov_or_root

    def _propagated(self, A: Matrix, cov_or_root: Matrix, noise: Matrix) -> Matrix:
        return symmetric(A @ cov_or_root @ A.T + noise)

    def _checkpoint(self, x: Vector, cov_or_root: Matrix) -> Checkpoint:
        return Checkpoint(Belief._computed(x, cov_or_root))

    def _cov_or_root_at(self, checkpoint: Checkpoint) -> Matrix:
        return checkpoint.belief.P

    @property
    def has_terms(self) -> bool:
        return self._terms is not None

    def start(self, belief: Belief | None = None) -> Checkpoint:
        belief = belief or self._initial
        return self._checkpoint(belief.x, self._cov_or_root(belief.P))

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> FilterRun:
        return self._run(checkpoint, block, report_all, ahead, traced=False)[0]

    def trace(
        self, checkpoint: Checkpoint, block: Block, *, ahead: bool = False
    ) -> tuple[FilterRun, Trace]:
        """Advance, and keep every sample's covariances and gains."""
        run, data, out = self._run(checkpoint, block, True, ahead, traced=True)
        Z, P_next = self._covariance(out.trace_Z), self._covariance(out.trace_P_next)
        readings = out.trace_readings, out.trace_gains, out.failed
        return run, Trace(out.trace_z, Z, P_next, *readings, data.term_rows, data.terms)

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint | None:
        """By repeated squaring of the one-sample step."""
        x, cov_or_root = checkpoint.belief.x, self._cov_or_root_at(checkpoint)
        memory = self._terms.coast(checkpoint.memory, u, samples) if self._terms else {}
        with np.errstate(all="ignore"):
            A, drive, noise = self.model.A, self.model.B @ u + self.model.d, self._process_noise
            while samples:
                if samples & 1:
                    x, cov_or_root = A @ x + drive, self._propagated(A, cov_or_root, noise)
                A, drive, noise = A @ A, A @ drive + drive, self._propagated(A, noise, noise)
                samples >>= 1
            after = self._remembering(x, cov_or_root, memory)
        return after if np.isfinite(x).all() and np.isfinite(after.belief.P).all() else None

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """Backward a block at a time, so that only one block's covariances are ever held."""
        starts = [checkpoint]
        for block in blocks[:-1]:
            starts.append(self.advance(starts[-1], block, report_all=False).checkpoint)
        n, kernel_model = len(self.model.A), self.kernel_model
        signals = np.vstack([np.eye(n), kernel_model.rows[:, :n]])
        later, values, stds = Adjoint.none(n), [], []
        for start, block in zip(reversed(starts), reversed(blocks), strict=True):
            _, trace = self.trace(start, block)
            later = smooth_backward(kernel_model, trace, later)
            rows = np.tile(signals, (max(len(trace.terms), 1), 1, 1))
            if len(trace.terms):
                rows[:, n + trace.term_rows, np.arange(len(trace.term_rows))] = trace.terms
            values.append((rows @ trace.z[:, :n, None])[:, :, 0])
            values[-1][:, n:] += block.u @ kernel_model.D.T + kernel_model.f
            stds.append(np.sqrt(np.maximum((rows @ trace.Z[:, :n, :n] * rows).sum(2), 0)))
        return np.vstack(values[::-1]), np.vstack(stds[::-1])

    def _remembering(self, x: Vector, cov_or_root: Matrix, memory: dict[str, Matrix]) -> Checkpoint:
        after = self._checkpoint(x, cov_or_root)
        return Checkpoint(after.belief, {**after.memory, **memory}) if memory else after

    def _run(
        self, checkpoint: Checkpoint, block: Block, report_all: bool, ahead: bool, *, traced: bool
    ) -> tuple[FilterRun, KernelInput, KernelOutput]:
        kernel_model, lab = self.kernel_model, block.lab
        x, cov_or_root = checkpoint.belief.x.copy(), self._cov_or_root_at(checkpoint).copy()
        count, n, size = len(block.y), len(x), kernel_model.rows.shape[1]
        z, Z = np.empty(size), np.empty((size, size))
        readings = int((~np.isnan(block.y)).sum()) + len(lab.row) if traced else None
        reported = count if report_all else 1
        out = blank_output(
            kernel_model, count, reported, len(lab.row), ahead=ahead, traced=readings
        )
        u, y = np.ascontiguousarray(block.u), np.ascontiguousarray(block.y)
        drive = u if block.drive is None else np.ascontiguousarray(block.drive)
        terms, memory = (_NO_ROWS, _NO_TERMS, _NO_TERMS), dict[str, Matrix]()
        if self._terms is not None:
            now, following, memory = self._terms.run(checkpoint.memory, u, ahead=ahead)
            terms, kernel_model = (
                (self._terms.rows, now, following),
                kernel_model._replace(rows=kernel_model.rows.copy()),
            )
        data = KernelInput(u, drive, y, lab.row, lab.measurement, lab.value, lab.variance, *terms)
        log_likelihood = self._loop(kernel_model, x, cov_or_root, z, Z, data, out)

        w = np.zeros(len(self.model.Q))
        w[: self._carried_w] = z[n : n + self._carried_w]
        with np.errstate(all="ignore"):  # the numbers of a failed sample are anything
            filtered = Belief._computed(z[:n], self._covariance(Z)[:n, :n])
            after = self._remembering(x, cov_or_root, memory)
        reports = (
            out.values,
            out.stds,
            out.normalized_innovations,
            out.innovation_stds,
            out.lab_innovations,
        )
        return FilterRun(*reports, out.failed, log_likelihood, filtered, w, after), data, out

    def _kernel_model(self) -> KernelModel:
        """Carry only the noise that is correlated: with none, the plain filter is left."""
        model, q = self.model, self._carried_w
        n, p, r = len(model.A), len(model.C), len(model.H)
        variance = np.diag(model.R).copy()
        correlated = (model.R - np.diag(variance)).any(axis=0) | model.S.any(axis=0)
        S = model.S[:q, correlated]
        carried = np.block([[model.Q[:q, :q], S], [S.T, model.R[np.ix_(correlated, correlated)]]])
        rows = np.zeros((p + r, n + len(carried)))
        rows[:, :n] = np.vstack([model.C, model.H])
        rows[:p, n + q :] = np.eye(p)[:, correlated]
        kernel_model = KernelModel(
            F=np.hstack([model.A, model.G[:, :q]]),
            B=model.B,
            d=model.d,
            GQGt=np.zeros((n, n)) if q else self._process_noise,
            carried=self._cov_or_root(carried),
            rows=rows,
            D=np.vstack([model.D, np.zeros((r, model.D.shape[1]))]),
            f=np.concatenate([model.f, model.h]),
            r_uncorrelated=np.where(correlated, 0.0, variance),
            r=variance,
            periods=self._periods,
            x0=self._initial.x,
            P0=self._cov_or_root(self._initial.P),
        )
        # One memory order, so that one compiled loop serves every model.
        return KernelModel(*(np.array(array, order="C") for array in kernel_model))


def blank_output(
    model: KernelModel,
    count: int,
    reported: int,
    results: int,
    *,
    ahead: bool,
    traced: int | None = None,
) -> KernelOutput:
    """For `count` samples. `traced` is the number of their readings, if a trace is wanted."""
    n, p, (rows, size) = len(model.x0), len(model.r), model.rows.shape
    kept, readings = (0, 0) if traced is None else (count, traced)
    return KernelOutput(
        ahead,
        count - reported,
        np.empty((reported, n + rows)),
        np.empty((reported, n + rows)),
        np.full((count, p), np.nan),
        np.full((count, p), np.nan),
        np.full((2, results), np.nan),
        np.empty(count, dtype=np.bool_),
        np.empty((kept, size)),
        np.empty((kept, size, size)),
        np.empty((kept, n, n)),
        np.empty((readings, 4)),
        np.empty((readings, size)),
    )
