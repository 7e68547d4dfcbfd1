"""What the linear estimators share: all of the contract but the compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector, symmetric
from softsense.estimation.core.interface import Block, Checkpoint, Pass
from softsense.estimation.core.model import Belief, LinearModel
from softsense.estimation.kernels.filter_steps import Data, Layout, Output
from softsense.estimation.linear.smoother import Adjoint, Trace, smooth_backward
from softsense.estimation.models.regression_terms import Terms

_SMALL_MODEL = 20  # states; with so few, a segment's overhead would rival its samples
_LARGE_MEMORY = 10_000  # numbers in a checkpoint
_NO_ROWS, _NO_TERMS = np.zeros(0, np.int64), np.zeros((0, 0))


class LinearEstimator(ABC):
    """A subclass may keep doubt in another form than a covariance: its *spread*."""

    def __init__(
        self,
        model: LinearModel,
        initial: Belief,
        *,
        carry_w: bool = False,
        terms: Terms | None = None,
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
        self._process_noise = self._spread(symmetric(model.G @ model.Q @ model.G.T))
        self._carried_w = len(model.Q) if carry_w or model.S.any() else 0
        self.layout = self._lay_out()

    @abstractmethod
    def _loop(
        self, layout: Layout, x: Vector, P: Matrix, z: Vector, Z: Matrix, data: Data, out: Output
    ) -> float:
        """Advance `x` and the spread `P` in place, and return the log-likelihood.

        `z` and `Z` receive the extended belief after the last sample's readings.
        """

    def _spread(self, covariance: Matrix) -> Matrix:
        return covariance

    def _covariance(self, spread: Matrix) -> Matrix:
        """Of one spread, or of a stack."""
        return spread

    def _propagated(self, A: Matrix, spread: Matrix, noise: Matrix) -> Matrix:
        return symmetric(A @ spread @ A.T + noise)

    def _checkpoint(self, x: Vector, spread: Matrix) -> Checkpoint:
        return Checkpoint(Belief._computed(x, spread))

    def _spread_at(self, checkpoint: Checkpoint) -> Matrix:
        return checkpoint.belief.P

    def start(self, belief: Belief | None = None) -> Checkpoint:
        belief = belief or self._initial
        return self._checkpoint(belief.x, self._spread(belief.P))

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> Pass:
        return self._run(checkpoint, block, report_all, ahead, traced=False)[0]

    def trace(
        self, checkpoint: Checkpoint, block: Block, *, ahead: bool = False
    ) -> tuple[Pass, Trace]:
        """Advance, and keep every sample's covariances and gains."""
        done, data, out = self._run(checkpoint, block, True, ahead, traced=True)
        Z, P_next = self._covariance(out.trace_Z), self._covariance(out.trace_P_next)
        readings = out.trace_readings, out.trace_gains, out.failed
        return done, Trace(out.trace_z, Z, P_next, *readings, data.term_rows, data.terms)

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint | None:
        """By repeated squaring of the one-sample step."""
        x, spread = checkpoint.belief.x, self._spread_at(checkpoint)
        memory = self._terms.coast(checkpoint.memory, u, samples) if self._terms else {}
        with np.errstate(all="ignore"):
            A, drive, noise = self.model.A, self.model.B @ u + self.model.d, self._process_noise
            while samples:
                if samples & 1:
                    x, spread = A @ x + drive, self._propagated(A, spread, noise)
                A, drive, noise = A @ A, A @ drive + drive, self._propagated(A, noise, noise)
                samples >>= 1
            after = self._remembering(x, spread, memory)
        return after if np.isfinite(x).all() and np.isfinite(after.belief.P).all() else None

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """Backward a block at a time, so that only one block's covariances are ever held."""
        starts = [checkpoint]
        for block in blocks[:-1]:
            starts.append(self.advance(starts[-1], block, report_all=False).checkpoint)
        n, layout = len(self.model.A), self.layout
        signals = np.vstack([np.eye(n), layout.rows[:, :n]])
        later, values, stds = Adjoint.none(n), [], []
        for start, block in zip(reversed(starts), reversed(blocks), strict=True):
            _, trace = self.trace(start, block)
            later = smooth_backward(layout, trace, later)
            rows = np.tile(signals, (max(len(trace.terms), 1), 1, 1))
            if len(trace.terms):
                rows[:, n + trace.term_rows, np.arange(len(trace.term_rows))] = trace.terms
            values.append((rows @ trace.z[:, :n, None])[:, :, 0])
            values[-1][:, n:] += block.u @ layout.D.T + layout.f
            stds.append(np.sqrt(np.maximum((rows @ trace.Z[:, :n, :n] * rows).sum(2), 0)))
        return np.vstack(values[::-1]), np.vstack(stds[::-1])

    def _remembering(self, x: Vector, spread: Matrix, memory: dict[str, Matrix]) -> Checkpoint:
        after = self._checkpoint(x, spread)
        return Checkpoint(after.belief, {**after.memory, **memory}) if memory else after

    def _run(
        self, checkpoint: Checkpoint, block: Block, report_all: bool, ahead: bool, *, traced: bool
    ) -> tuple[Pass, Data, Output]:
        layout, lab = self.layout, block.lab
        x, spread = checkpoint.belief.x.copy(), self._spread_at(checkpoint).copy()
        (count, p), n, size = block.y.shape, len(x), layout.rows.shape[1]
        z, Z = np.empty(size), np.empty((size, size))
        reported, kept = count if report_all else 1, count if traced else 0
        readings = int((~np.isnan(block.y)).sum()) + len(lab.row) if traced else 0
        out = Output(
            ahead,
            count - reported,
            np.empty((reported, n + len(layout.rows))),
            np.empty((reported, n + len(layout.rows))),
            np.full((count, p), np.nan),
            np.full((count, p), np.nan),
            np.full((2, len(lab.row)), np.nan),
            np.empty(count, dtype=np.bool_),
            np.empty((kept, size)),
            np.empty((kept, size, size)),
            np.empty((kept, n, n)),
            np.empty((readings, 4)),
            np.empty((readings, size)),
        )
        u, y = np.ascontiguousarray(block.u), np.ascontiguousarray(block.y)
        drive = u if block.drive is None else np.ascontiguousarray(block.drive)
        terms, memory = (_NO_ROWS, _NO_TERMS, _NO_TERMS), dict[str, Matrix]()
        if self._terms is not None:
            now, following, memory = self._terms.run(checkpoint.memory, u, ahead=ahead)
            terms, layout = (
                (self._terms.rows, now, following),
                layout._replace(rows=layout.rows.copy()),
            )
        data = Data(u, drive, y, lab.row, lab.measurement, lab.value, lab.variance, *terms)
        log_likelihood = self._loop(layout, x, spread, z, Z, data, out)

        w = np.zeros(len(self.model.Q))
        w[: self._carried_w] = z[n : n + self._carried_w]
        with np.errstate(all="ignore"):  # the numbers of a failed sample are anything
            filtered = Belief._computed(z[:n], self._covariance(Z)[:n, :n])
            after = self._remembering(x, spread, memory)
        reports = out.values, out.stds, out.innovations, out.innovation_stds, out.lab_innovations
        return Pass(*reports, out.failed, log_likelihood, filtered, w, after), data, out

    def _lay_out(self) -> Layout:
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
        layout = Layout(
            F=np.hstack([model.A, model.G[:, :q]]),
            B=model.B,
            d=model.d,
            added=np.zeros((n, n)) if q else self._process_noise,
            carried=self._spread(carried),
            rows=rows,
            D=np.vstack([model.D, np.zeros((r, model.D.shape[1]))]),
            f=np.concatenate([model.f, model.h]),
            own=np.where(correlated, 0.0, variance),
            total=variance,
            x0=self._initial.x,
            P0=self._spread(self._initial.P),
        )
        # One memory order, so that one compiled loop serves every model.
        return Layout(*(np.array(array, order="C") for array in layout))
