"""A first innovation model with no search, by predictor-based subspace identification (PBSID).

With z = [u, y] and F = A - K C, one long ARX model gives the predictor's Markov parameters:

    y(k) = sum over j of C F^(j-1) [B - K D, K] z(k-j) + D u(k) + e(k)

Stacked, they map the past to [C; C F; C F^2; ...] x(k). The largest singular vectors of that are
the states, and the matrices follow by least squares. It holds under feedback too. The method is
Chiuso's (Automatica 43, 2007).
"""

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.sysid.prediction_error import Record


def lagged(signals: Matrix, lags: range, first: int) -> Matrix:
    """For each sample from `first` on, the signals at each of `lags` side by side."""
    parts = [signals[first - lag : len(signals) - lag] for lag in lags]
    return np.hstack([np.zeros((len(signals) - first, 0)), *parts])


def filled(y: Matrix) -> Matrix:
    """With straight lines over the gaps, which is good enough for a first guess."""
    samples = np.arange(len(y))
    return np.array([np.interp(samples, samples[c == c], c[c == c]) for c in y.T]).T


def regress(X: Matrix, Y: Matrix) -> Matrix:
    """Y ~ X M'. A slight ridge stands in for what the data do not excite."""
    gram = X.T @ X
    gram += np.diag(1e-9 * gram.diagonal() + 1e-30)
    return np.asarray(np.linalg.solve(gram, X.T @ Y).T, dtype=np.float64)


class Subspace:
    def __init__(self, record: Record, past: int, direct: Vector) -> None:
        """`direct` is 1 for each input that may act within its own sample."""
        y, p = filled(record.y), record.y.shape[1]
        self._y, self._u, self._direct = y[past:], record.u[past:], direct
        before = lagged(np.hstack([record.u, y]), range(1, past + 1), past)
        before -= before.mean(axis=0)
        self._now = np.column_stack([self._u * direct, np.ones(len(before))])
        responses = regress(np.hstack([before, self._now]), self._y)[:, : before.shape[1]]
        width, future = before.shape[1] // past, np.zeros((past * p, before.shape[1]))
        for ahead in range(past):
            future[ahead * p : (ahead + 1) * p, : (past - ahead) * width] = responses[
                :, ahead * width :
            ]
        shown = before @ future.T
        sizes, axes = np.linalg.eigh(shown.T @ shown / len(shown))
        self.most = int((sizes > 1e-14 * sizes[-1]).sum())
        self._states = shown @ (axes[:, ::-1][:, : self.most] / np.sqrt(sizes[::-1][: self.most]))

    def system(self, order: int) -> Matrix:
        """As `prediction_error` lays it out, with a predictor that is stable."""
        x, n, p = self._states[:, :order], order, self._y.shape[1]
        read = regress(np.hstack([x, self._now]), self._y)
        e = self._y - np.hstack([x, self._now]) @ read.T
        step = regress(np.column_stack([x, self._u, e, np.ones(len(x))])[:-1], x[1:])
        A, K, C = step[:, :n], step[:, -1 - p : -1], read[:, :n]
        if (radius := np.abs(np.linalg.eigvals(A - K @ C)).max()) >= 1:
            A *= 0.98 / radius
            K *= 0.98 / radius
        return np.vstack([step, np.hstack([read[:, :-1], np.zeros((p, p)), read[:, -1:]])])
