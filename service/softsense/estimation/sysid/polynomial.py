"""ARX, ARMAX and Box-Jenkins models, and their conversions to and from the innovation form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import Matrix, checked, covariance
from softsense.estimation.core.errors import ModelError
from softsense.estimation.sysid.innovation_form import InnovationModel


@dataclass(frozen=True, eq=False, init=False)
class PolynomialModel:
    """With q the shift to the next sample, and m inputs and p measurements::

        A(q) y = F(q)^-1 B(q) u + D(q)^-1 C(q) e        cov(e) = Re

    ARX has A and B; ARMAX also has C; Box-Jenkins has B, C, D and F.

    Parameters
    ----------
    A, C, D, F : (order + 1, p, p) array_like, optional
        The coefficients of 1, 1/q, and so on. The first is the identity, and by default the only
        one. With one measurement, a plain list will do.
    B : (order + 1, p, m) array_like, optional
        Leading zeros are a delay. With one measurement and one input, a plain list will do.
    Re : (p, p) array_like
        With one measurement, a number will do.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    F: Matrix
    Re: Matrix

    def __init__(
        self,
        *,
        Re: ArrayLike,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        F: ArrayLike | None = None,
    ) -> None:
        Re = np.reshape(Re, (1, 1)) if np.ndim(Re) == 0 else Re
        p = len(checked("Re", Re, (None, None)))
        vars(self)["Re"] = covariance("Re", Re, p, definite=True)
        vars(self)["B"] = np.zeros((1, p, 0)) if B is None else _stack("B", B, p, None)
        for letter, given in {"A": A, "C": C, "D": D, "F": F}.items():
            stack = np.eye(p)[None] if given is None else _stack(letter, given, p, p)
            if (stack[0] != np.eye(p)).any():
                raise ModelError(
                    letter, "must start with 1, or the identity. Divide through by it."
                )
            vars(self)[letter] = stack


def _stack(letter: str, given: ArrayLike, rows: int, columns: int | None) -> Matrix:
    stack = np.reshape(given, (-1, 1, 1)) if np.ndim(given) == 1 and rows == 1 else given
    stack = checked(letter, stack, (None, rows, columns))
    if not len(stack):
        raise ModelError(letter, "has no coefficients. Give at least one, or leave it out.")
    return stack


def from_polynomial(model: PolynomialModel) -> InnovationModel:
    """The innovation form, in observer canonical form. It need not be minimal."""
    A, B, C, D, K = realisation(model.A, model.B, model.C, model.D, model.F)
    return InnovationModel(A=A, B=B, C=C, D=D, K=K, Re=model.Re)


def to_armax(model: InnovationModel) -> PolynomialModel:
    """Exactly. A is the characteristic polynomial of the model's A, for every measurement."""
    poles, B, C = _fractions(model)
    return PolynomialModel(A=poles, B=B, C=C, Re=model.Re)


def to_box_jenkins(model: InnovationModel) -> PolynomialModel:
    """Exactly. F and D are both the characteristic polynomial; common factors are left in."""
    poles, B, C = _fractions(model)
    return PolynomialModel(B=B, C=C, D=poles, F=poles, Re=model.Re)


def to_arx(model: InnovationModel, order: int) -> PolynomialModel:
    """The predictor's first `order` responses. What is cut off falls as (A - K C)^order."""
    if order < 1:
        raise ModelError("order", f"is {order}, but must be at least 1.")
    error, m = model.A - model.K @ model.C, model.B.shape[1]
    through, first = np.hstack([model.B - model.K @ model.D, -model.K]), _direct(model)
    both = _responses(error, through, model.C, first, order)
    return PolynomialModel(A=both[:, :, m:], B=both[:, :, :m], Re=model.Re)


def realisation(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, F: Matrix
) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
    """A, B, C, D and K of the innovation form, with no checks."""
    m = B.shape[2]
    if len(D) == len(F) == 1:
        length = max(len(B), len(C))
        both = np.concatenate([_padded(B, length), _padded(C, length)], axis=2)
        shift, through, read = _companion(A, both)
        return shift, through[:, :m], read, B[0], through[:, m:]
    plant, noise = _companion(_product(F, A), B), _companion(_product(D, A), C)
    through = _side_by_side(plant[1], noise[1])
    read = np.hstack([plant[2], noise[2]])
    return _side_by_side(plant[0], noise[0]), through[:, :m], read, B[0], through[:, m:]


def _side_by_side(first: Matrix, second: Matrix) -> Matrix:
    """As SciPy's `block_diag`, which is too slow for the inner loop of a fit."""
    (n, m), (q, r) = first.shape, second.shape
    both = np.zeros((n + q, m + r))
    both[:n, :m], both[n:, m:] = first, second
    return both


def _companion(poles: Matrix, zeros: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    length, p = max(len(poles), len(zeros), 2), poles.shape[1]
    poles, zeros, n = _padded(poles, length), _padded(zeros, length), (length - 1) * p
    shift = np.eye(n, k=p)
    shift[:, :p] = -poles[1:].reshape(n, p)
    return shift, (zeros[1:] - poles[1:] @ zeros[0]).reshape(n, zeros.shape[2]), np.eye(p, n)


def _fractions(model: InnovationModel) -> tuple[Matrix, Matrix, Matrix]:
    """The common denominator, and the numerators for u and for e."""
    (n, m), p = model.B.shape, len(model.C)
    poles = np.atleast_1d(np.poly(np.linalg.eigvals(model.A))).real[:, None, None] * np.eye(p)
    responses = _responses(model.A, np.hstack([model.B, model.K]), model.C, _direct(model), n)
    zeros = _product(poles, responses)[: n + 1]
    return poles, zeros[:, :, :m], zeros[:, :, m:]


def _direct(model: InnovationModel) -> Matrix:
    return np.hstack([model.D, np.eye(len(model.C))])


def _responses(A: Matrix, B: Matrix, C: Matrix, D: Matrix, count: int) -> Matrix:
    found = [D]
    for _ in range(count):
        found.append(C @ B)
        B = A @ B
    return np.array(found)


def _padded(stack: Matrix, length: int) -> Matrix:
    return np.concatenate([stack, np.zeros((length - len(stack), *stack.shape[1:]))])


def _product(left: Matrix, right: Matrix) -> Matrix:
    product = np.zeros((len(left) + len(right) - 1, left.shape[1], right.shape[2]))
    for at, coefficient in enumerate(left):
        product[at : at + len(right)] += coefficient @ right
    return product
