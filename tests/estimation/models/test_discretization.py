import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.signal import cont2discrete

from softsense.estimation import ModelError, discretize

I2 = np.eye(2)


@pytest.mark.parametrize("seed", range(5))
def test_inputs_noise_and_offset_are_held_over_the_sample(seed):
    rng = np.random.default_rng(seed)
    A, held = rng.normal(size=(3, 3)), rng.normal(size=(3, 4))
    C = np.ones((1, 3))
    model = discretize(
        0.7,
        A=np.asfortranarray(A),
        B=held[:, :2],
        G=held[:, 2:3],
        d=held[:, 3],
        C=C,
        Q=[[2]],
        R=[[1]],
    )
    want_A, want_held, *_ = cont2discrete((A, held, C, np.zeros((1, 4))), 0.7)
    assert_allclose(model.A, want_A)
    assert_allclose(np.column_stack([model.B, model.G, model.d]), want_held)


@pytest.mark.parametrize("seed", range(5))
def test_intensities_become_covariances_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, G = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    W, unit = np.array([[2, 0.5], [0.5, 1]]), np.array([[1e7], [1], [1e-7]])
    want, _ = quad_vec(lambda t: expm(A * t) @ G @ W @ G.T @ expm(A * t).T, 0, 2, epsrel=1e-12)
    model = discretize(2, A=unit * A / unit.T, G=unit * G, C=np.ones((1, 3)), W=W, N=[[3]])
    assert_allclose(model.Q / unit / unit.T, want, rtol=1e-9)
    assert_allclose(model.A / unit * unit.T, expm(2 * A), rtol=1e-9)
    assert_allclose(model.R, [[1.5]])


def test_stiff_plant_does_not_overflow():
    rates = np.array([1e6, 1e-3])
    model = discretize(10, A=np.diag(-rates), C=I2, W=I2, R=I2)
    assert_allclose(np.diag(model.Q), -np.expm1(-20 * rates) / (2 * rates), rtol=1e-7)


def test_double_integrator_has_its_closed_form():
    model = discretize(3, A=[[0, 1], [0, 0]], G=[[0], [1]], C=I2, W=[[1]], R=I2)
    assert_allclose(model.Q, [[9, 4.5], [4.5, 3]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"W": I2}, "Q or W"),
        ({"Q": None}, "Q or W"),
        ({"N": I2}, "R or N"),
        ({"Q": None, "W": I2, "S": 0 * I2}, "S cannot go with"),
        ({"A": 1e6 * I2}, "A overflows"),
        ({"sample_time": 0}, "sample_time is 0"),
    ],
)
def test_unfit_argument_is_named(changes, message):
    with pytest.raises(ModelError, match=message):
        discretize(**{"sample_time": 1, "A": -I2, "C": I2, "Q": I2, "R": I2} | changes)
