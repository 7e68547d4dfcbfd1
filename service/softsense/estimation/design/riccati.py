"""The algebraic Riccati equations, in the filter's form, solved in unit-free coordinates."""

import warnings

import numpy as np
from scipy.linalg import LinAlgError, solve_continuous_are, solve_discrete_are

from softsense.estimation.analysis.properties import controllability, observability, stability
from softsense.estimation.core.arrays import Matrix, root_of, symmetric
from softsense.estimation.core.errors import EstimationError, ModelError
from softsense.estimation.core.scaling import unit_scales
from softsense.estimation.models.discretization import reaches


def solve_riccati(
    A: Matrix, C: Matrix, Q: Matrix, R: Matrix, S: Matrix | None = None, *, continuous: bool = False
) -> tuple[Matrix, Matrix]:
    """The stabilising P, and the gain L for which A - L C is stable. Q and S act on the state."""
    if not observability(A, C, continuous=continuous).detectable:
        raise ModelError("C", "misses a mode that does not decay, so no gain can make it settle.")
    if not len(C):  # a reading of nothing changes nothing, and the solvers need one
        return solve_riccati(A, np.zeros((1, len(A))), Q, np.eye(1), continuous=continuous)[0], C.T
    S = np.zeros(C.T.shape) if S is None else S
    std = np.sqrt(np.diag(R))
    C, R, S = C / std[:, None], R / std / std[:, None], S / std
    explained = np.linalg.solve(R, S.T).T  # the part of the process noise that a reading reveals
    left = Q - explained @ S.T
    left[np.abs(left) < 1e-13 * np.sqrt(np.outer(np.diag(Q), np.diag(Q)))] = 0
    reach = controllability(A - explained @ C, root_of(left), continuous=continuous)
    if not reach.boundary_controllable:
        raise ModelError(
            "W" if continuous else "Q",
            "leaves out a mode that neither grows nor decays, so its gain would be zero.",
        )

    solve = solve_continuous_are if continuous else solve_discrete_are
    t, P = unit_scales(A, C, np.diag(np.sqrt(np.abs(np.diag(Q))))), None
    for _ in range(2):  # the second time, in units of the answer
        scale = np.outer(t, t)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = solve((A / t[:, None] * t).T, (C * t).T, Q / scale, R, s=S / t[:, None])
        except (LinAlgError, ValueError):
            break
        P = symmetric(np.asarray(found * scale, dtype=np.float64))
        size = np.sqrt(np.abs(np.diag(found)))
        t = t * np.where(size > 1e-6 * size.max(), size, size.max() or 1.0)
    if P is not None:
        silent = ~(reaches(A) @ (np.diag(Q) > 0))
        if stability(A[np.ix_(silent, silent)], continuous=continuous).stable:
            P[silent], P[:, silent] = 0, 0  # exactly, where no noise ever comes
        if continuous:
            L = np.linalg.solve(R, (P @ C.T + S).T).T
        else:
            L = np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T
        if np.isfinite(L).all() and stability(A - L @ C, continuous=continuous).stable:
            return P, np.asarray(L / std)
    raise EstimationError(
        "The Riccati equation is too ill-conditioned to solve: some mode is barely seen, "
        "or has almost no noise."
    )
