"""Exact discretisation of a continuous linear model."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, matrix_balance
from scipy.sparse.csgraph import shortest_path

from softsense.estimation.core.arrays import (
    Flags,
    Matrix,
    checked,
    checked_or_zero,
    covariance,
    square,
    symmetric,
)
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.model import LinearModel


def discretize(
    sample_time: float,
    *,
    A: ArrayLike,
    C: ArrayLike,
    Q: ArrayLike | None = None,
    W: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    B: ArrayLike | None = None,
    G: ArrayLike | None = None,
    D: ArrayLike | None = None,
    H: ArrayLike | None = None,
    S: ArrayLike | None = None,
    d: ArrayLike | None = None,
    f: ArrayLike | None = None,
    h: ArrayLike | None = None,
) -> LinearModel:
    """Sample ``dx/dt = A x + B u + G w + d``, with the inputs held between samples.

    Parameters
    ----------
    sample_time : float
        In the time unit of `A`.
    Q, W : array_like
        Give one. `Q` is a covariance for each sample: without `G` it is added to the state, and
        with `G` the noise is held over the sample, like an input. `W` is the intensity of white
        noise, and is integrated exactly; the result then has ``G = I``.
    R, N : array_like
        Give one: the covariance of a reading, or an intensity, for which ``R = N / sample_time``.
    A, B, C, D, G, H, S, d, f, h : array_like
        Shaped as in `LinearModel`. `S` goes with `Q` only.
    """
    if not 0 < sample_time < math.inf:
        raise ModelError("sample_time", f"is {sample_time}, but must be above 0.")
    A = square("A", A)
    n = len(A)
    C = checked("C", C, (None, n))
    G = None if G is None else checked("G", G, (n, None))
    if N is not None and R is None:
        R = covariance("N", N, len(C), definite=True) / sample_time
    elif N is not None or R is None:
        raise ModelError("R", "or N must be given, and not both.")

    with np.errstate(all="ignore"):
        transition, integral = hold(A, sample_time)
        if W is not None and Q is None:
            if S is not None:
                raise ModelError("S", "cannot go with the intensity W. Give Q in place of W.")
            G = np.eye(n) if G is None else G
            Q, G = _integrate_noise(A, G @ covariance("W", W, G.shape[1]) @ G.T, sample_time), None
        elif W is not None or Q is None:
            raise ModelError("Q", "or W must be given, and not both.")
        return LinearModel(
            A=transition,
            B=None if B is None else integral @ checked("B", B, (n, None)),
            G=None if G is None else integral @ G,
            d=integral @ checked_or_zero("d", d, (n,)),
            C=C, D=D, H=H, f=f, h=h, Q=Q, R=R, S=S,
        )  # fmt: skip


def hold(A: Matrix, T: float) -> tuple[Matrix, Matrix]:
    """exp(A T), and the integral of exp(A t) over the sample."""
    n = len(A)
    if not n:
        return A, A
    block = np.zeros((2 * n, 2 * n))
    block[:n, n:] = np.eye(n)
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    block[:n, :n] = balanced * T
    top = expm(block)[:n] * scale[:, None] / np.tile(scale, 2)
    if not np.isfinite(top).all():
        raise ModelError("A", "overflows within one sample. Check its signs and its time unit.")
    top[~np.tile(reaches(A), 2)] = 0  # rounding must not link states that the model does not
    return top[:, :n], top[:, n:] * T


def reaches(A: Matrix) -> Flags:
    """Whether state j acts on state i, through any others."""
    links = np.ascontiguousarray(A != 0)  # in any other order, scipy gives a wrong answer
    return np.isfinite(shortest_path(links, unweighted=True))


def _integrate_noise(A: Matrix, W: Matrix, T: float) -> Matrix:
    """The integral of exp(A t) W exp(A t)' over the sample, by Van Loan's method.

    The method holds exp(-A t), which overflows on a stiff plant. So it is used on a short step
    only, and that step is doubled up to the sample time.
    """
    n = len(A)
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    linked = reaches(A) @ (W != 0) @ reaches(A).T
    W = W / np.outer(scale, scale)
    size = np.abs(W).max(initial=0.0) or 1.0
    doublings = max(0, math.frexp(float(np.linalg.norm(balanced, 1)) * T)[1] + 1)
    step = math.ldexp(T, -doublings)
    block = expm(np.block([[-balanced * step, W / size], [np.zeros((n, n)), balanced.T * step]]))
    transition = block[n:, n:].T
    Q = transition @ block[:n, n:]
    for _ in range(doublings):
        Q = transition @ Q @ transition.T + Q
        transition = transition @ transition
    return symmetric(Q * linked * (size * step) * np.outer(scale, scale))
