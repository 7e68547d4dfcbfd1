import numpy as np
import pytest

from softsense.estimation import LinearModel, ModelError

I2 = np.eye(2)


def model(**changes):
    return LinearModel(**{"A": I2, "C": I2, "Q": I2, "R": I2} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\), but must have shape \(2, 2\)"),
        ({"Q": 1.0}, r"Q has shape \(\), but must have shape \(2, 2\)"),
        ({"Q": [1, 1]}, r"Q has shape \(2,\), but must have shape \(2, 2\)"),
        ({"Q": [[1, 0.5], [0.4, 1]]}, "Q is not symmetric: row 1, column 2"),
        ({"Q": [[1e-20, 5e-21], [4e-21, 1e-20]]}, "Q is not symmetric"),
        ({"Q": [[1e10, 2], [2, 1e-10]]}, "Q is not positive semidefinite"),
        ({"Q": [[0, 1e-30], [1e-30, 1]]}, "Q is not positive semidefinite"),
        ({"Q": [[-1, 0], [0, 1]]}, "Q has a negative variance"),
        ({"C": [[1, 0], [1, 0]], "R": 0 * I2}, "R is singular"),
        ({"R": [[1, 1], [1, 1]]}, "R is singular"),
        ({"S": 1.1 * I2}, "S is too large"),
        ({"A": [[1, 2]]}, "A has shape .* square"),
        ({"A": [[1, 2], [3]]}, "A must hold real numbers"),
        ({"A": I2 * 1j}, "A must hold real numbers"),
        ({"B": np.ones((2, 1)), "D": I2}, r"D has shape \(2, 2\)"),
        ({"d": [np.nan, 0]}, "d holds NaN"),
    ],
)
def test_unfit_matrix_is_named(changes, message):
    with pytest.raises(ModelError, match=message):
        model(**changes)


def test_covariance_that_is_one_ulp_from_symmetric_is_accepted():
    Q = model(Q=[[1e6, 1e5], [np.nextafter(1e5, np.inf), 1e6]]).Q
    assert Q[0, 1] == Q[1, 0] == pytest.approx(1e5)


def test_pascals_beside_mole_fractions_are_not_taken_for_singular():
    assert model(R=np.diag([1e12, 1e-18])).R[1, 1] == 1e-18
