import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from kit.oracle import dense_oracle, random_data, random_model, signals
from softsense.estimation import (
    Belief,
    EstimationError,
    LinearModel,
    ModelError,
    forecast,
    kalman_filter,
    open_loop_covariances,
    smooth,
)


def varying(rng, m, count):
    """Every matrix and offset changes, now and then."""
    models = []
    while len(models) < count:
        size = rng.uniform(0.5, 2)
        changed = {
            k: v * size if k in "QRS" else v + 0.2 * rng.normal(size=v.shape)
            for k, v in vars(m).items()
        }
        if rng.random() < 0.3:
            changed["S"] = 0 * m.S
        models += [LinearModel(**changed)] * int(rng.integers(1, 3))
    return models[:count]


def assert_is_the_oracles(found, row, model, mean, P, u):
    assert_allclose(
        np.r_[found.x[row], found.y[row], found.z[row]], signals(model, mean, P, u)[0], atol=1e-8
    )
    assert_allclose(found.P[row], P, atol=1e-8)
    assert_allclose(found.P_y[row], model.C @ P @ model.C.T, atol=1e-8)
    assert_allclose(found.P_z[row], model.H @ P @ model.H.T, atol=1e-8)


@pytest.mark.parametrize("numerics", ["standard", "square_root"])
@pytest.mark.parametrize("seed", range(30))
def test_smoother_and_forecast_equal_the_dense_oracle(seed, numerics):
    rng = np.random.default_rng(seed)
    m, x0, P0 = random_model(rng, labs=seed % 2)
    P0 = P0 if seed % 5 else 0 * P0
    u, y = random_data(rng, m, 11)
    y[8:] = np.nan
    models = varying(rng, m, 11) if seed % 3 else [LinearModel(**vars(m))] * 11
    want = dense_oracle(models, x0, P0, u, y)
    arguments = models[:8] if seed % 3 else models[0], Belief(x0, P0), y[:8], u[:8]
    smoothed = smooth(*arguments, numerics=numerics)
    for k in range(8):
        assert_is_the_oracles(smoothed, k, models[k], *want.state(k), u[k])
        assert_allclose(smoothed.w[k], want.noise(k)[0], atol=1e-8)
        assert_allclose(smoothed.P_w[k], want.noise(k)[1], atol=1e-8)
    ahead = forecast(models[8:], kalman_filter(*arguments, numerics=numerics).predicted, 3, u[8:])
    for k in range(8, 11):
        assert_is_the_oracles(ahead, k - 8, models[k], *want.state(k), u[k])


@pytest.mark.parametrize("seed", range(10))
def test_stationary_filter_and_smoother_are_the_oracles_from_the_riccati_covariance(seed):
    rng = np.random.default_rng(seed)
    m, x0, P0 = random_model(rng)
    u, y = rng.normal(size=(7, m.B.shape[1])), rng.normal(size=(7, len(m.C)))
    settled = solve_discrete_are(m.A.T, m.C.T, m.G @ m.Q @ m.G.T, m.R, s=m.G @ m.S)
    want = dense_oracle(m, x0, settled, u, y)
    arguments = LinearModel(**vars(m)), Belief(x0, P0), y, u
    smoothed = smooth(*arguments, gain="stationary")
    for k in range(7):
        assert_is_the_oracles(smoothed, k, m, *want.state(k), u[k])
    now = kalman_filter(*arguments, gain="stationary")
    ahead = kalman_filter(*arguments, gain="stationary", form="predictive")
    assert_allclose(
        np.r_[now.x[-1], now.w, ahead.x[-1]], np.r_[want.x, want.w, want.x_next], atol=1e-8
    )
    assert_allclose([now.filtered.P, now.predicted.P], [want.P, settled], atol=1e-8)
    assert now.log_likelihood == pytest.approx(want.log_likelihood())


def test_smoother_knows_the_inputs():
    model = LinearModel(A=[[1]], B=[[1]], C=[[1]], Q=[[1]], R=[[1]])
    smoothed = smooth(model, Belief([0], [[1]]), [[0], [1], [2]], np.ones((3, 1)))
    assert_allclose(smoothed.x[:, 0], [0, 1, 2], atol=1e-15)


def test_smoother_claims_no_certainty_that_rounding_cannot_give():
    model = LinearModel(A=[[1]], C=[[1]], Q=[[0]], R=[[1e-8]])
    assert smooth(model, Belief([0], [[1e12]]), [[np.nan], [3]]).P[0, 0, 0] >= 1e-8


def test_long_forecast_settles_on_the_open_loop_covariances():
    model = LinearModel(A=[[0.5]], C=[[2]], H=[[3]], G=[[3]], Q=[[1]], R=[[1]])
    settled = open_loop_covariances(model)
    assert_allclose([settled.P, settled.P_y, settled.P_z], [[[12]], [[48]], [[108]]])
    assert_allclose(forecast(model, Belief([1], [[0]]), 60).P[-1], settled.P)
    unstable = LinearModel(A=[[2]], C=[[1]], Q=[[1]], R=[[1]])
    with pytest.raises(ModelError, match="not stable"):
        open_loop_covariances(unstable)
    with pytest.raises(EstimationError, match="overflowed"):
        forecast(unstable, Belief([1], [[1]]), 2000)


def test_list_of_models_must_fit_the_samples():
    one, two = (LinearModel(A=[[1]], C=np.ones((p, 1)), Q=[[1]], R=np.eye(p)) for p in (1, 2))
    for models, message in (([one], "a list of 2"), ([one, two], "changes its sizes")):
        with pytest.raises(ModelError, match=message):
            kalman_filter(models, Belief([0], [[1]]), [[1], [1]])
