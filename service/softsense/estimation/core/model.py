"""The linear model, and a belief about its state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import (
    Matrix,
    Vector,
    checked,
    checked_or_zero,
    covariance,
    is_semidefinite,
    square,
)
from softsense.estimation.core.errors import ModelError


@dataclass(frozen=True, eq=False, init=False)
class Belief:
    """A Gaussian belief about the state.

    Parameters
    ----------
    x : (n,) array_like
        The mean.
    P : (n, n) array_like
        The covariance: symmetric and positive semidefinite.
    """

    x: Vector
    P: Matrix

    def __init__(self, x: ArrayLike, P: ArrayLike) -> None:
        mean = checked("x", x, (None,))
        vars(self).update(x=mean, P=covariance("P", P, len(mean)))

    @classmethod
    def _computed(cls, x: Vector, P: Matrix) -> Self:
        """Wrap an estimator's own result, which needs no checks."""
        belief = cls.__new__(cls)
        vars(belief).update(x=x, P=P)
        return belief

    @property
    def std(self) -> Vector:
        """The standard deviation of each state."""
        return np.sqrt(np.maximum(np.diag(self.P), 0.0))


@dataclass(frozen=True, eq=False, init=False)
class LinearModel:
    """A discrete linear model with n states, m inputs, p measurements, q noises and r outputs.

    ::

        x(k+1) = A x + B u + G w + d        cov(w) = Q,  cov(v) = R,  cov(w, v) = S
        y(k)   = C x + D u + f + v
        z(k)   = H x + h

    Parameters
    ----------
    A : (n, n) array_like
    C : (p, n) array_like
    Q : (q, q) array_like
        Positive semidefinite.
    R : (p, p) array_like
        Positive definite.
    G : (n, q) array_like, optional
        The identity by default.
    B, D, H, S : (n, m), (p, m), (r, n), (q, p) array_like, optional
        Zero by default.
    d, f, h : (n,), (p,), (r,) array_like, optional
        Zero by default.

    Raises
    ------
    ModelError
        If a shape is wrong (nothing is broadcast) or a covariance is impossible.
    """

    A: Matrix
    B: Matrix
    G: Matrix
    C: Matrix
    D: Matrix
    H: Matrix
    d: Vector
    f: Vector
    h: Vector
    Q: Matrix
    R: Matrix
    S: Matrix

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        B: ArrayLike | None = None,
        G: ArrayLike | None = None,
        D: ArrayLike | None = None,
        H: ArrayLike | None = None,
        S: ArrayLike | None = None,
        d: ArrayLike | None = None,
        f: ArrayLike | None = None,
        h: ArrayLike | None = None,
    ) -> None:
        A = square("A", A)
        n = len(A)
        C = checked("C", C, (None, n))
        G = np.eye(n) if G is None else checked("G", G, (n, None))
        H = np.zeros((0, n)) if H is None else checked("H", H, (None, n))
        p, q, m = len(C), G.shape[1], 0
        if B is not None:
            m = checked("B", B, (n, None)).shape[1]
        elif D is not None:
            m = checked("D", D, (p, None)).shape[1]
        Q = covariance("Q", Q, q)
        R = covariance("R", R, p, definite=True)
        S = checked_or_zero("S", S, (q, p))
        if S.any() and not is_semidefinite(np.block([[Q, S], [S.T, R]])):
            raise ModelError(
                "S",
                "is too large for Q and R: it implies a correlation beyond 1. "
                "Make S smaller, or give all three with more digits.",
            )
        vars(self).update(
            A=A,
            B=checked_or_zero("B", B, (n, m)),
            G=G,
            C=C,
            D=checked_or_zero("D", D, (p, m)),
            H=H,
            d=checked_or_zero("d", d, (n,)),
            f=checked_or_zero("f", f, (p,)),
            h=checked_or_zero("h", h, (len(H),)),
            Q=Q,
            R=R,
            S=S,
        )


Models: TypeAlias = LinearModel | Sequence[LinearModel]


def models_for(
    model: Models, count: int, belief: Belief, u: ArrayLike | None
) -> tuple[Sequence[LinearModel], Matrix]:
    """A model and a row of inputs for each of `count` samples, all checked to fit `belief`."""
    is_one = isinstance(model, LinearModel)
    models = [model] * count if isinstance(model, LinearModel) else list(model)
    if not (is_one or (len(models) == count and all(isinstance(m, LinearModel) for m in models))):
        raise ModelError(
            "model", f"must be a LinearModel, or a list of {count}: one for each sample."
        )
    if not is_one and len({(m.B.shape, m.S.shape, m.H.shape) for m in dict.fromkeys(models)}) > 1:
        raise ModelError("model", "changes its sizes. Mark a reading that is absent with NaN.")
    n, m = models[0].B.shape
    checked("prior.x", belief.x, (n,))
    return models, checked("u", np.zeros((count, 0)) if u is None else u, (count, m))
