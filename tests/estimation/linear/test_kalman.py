from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from kit.oracle import dense_oracle, random_data, random_model, signals
from softsense.estimation import (
    Belief,
    EstimationError,
    LinearModel,
    ModelError,
    forecast,
    kalman_filter,
    smooth,
)
from softsense.estimation.core.interface import Block
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.estimation.linear.square_root import SquareRootEstimator

NAN = np.nan
I2 = np.eye(2)


NUMERICS = pytest.mark.parametrize("numerics", ["standard", "square_root"])


@NUMERICS
@pytest.mark.parametrize("form", ["measurement_update", "predictive"])
@pytest.mark.parametrize("seed", range(40))
def test_filter_equals_the_dense_oracle_at_every_sample(seed, form, numerics):
    rng = np.random.default_rng(seed)
    model, x0, P0 = random_model(rng, n=30 if seed % 10 == 0 else None)
    u, y = random_data(rng, model, 8)
    result = kalman_filter(
        LinearModel(**vars(model)),
        Belief(x0, P0),
        y,
        u,
        form=form,
        numerics=numerics,
        covariances=True,
    )
    for k in range(len(y)):
        want = dense_oracle(model, x0, P0, u[: k + 1], y[: k + 1])
        belief = (want.x_next, want.P_next) if form == "predictive" else (want.x, want.P)
        values, stds = signals(model, *belief, u[k])
        assert_allclose(result.P[k], belief[1], atol=1e-9)
        assert_allclose(np.r_[result.x[k], result.y[k], result.z[k]], values, atol=1e-9)
        assert_allclose(np.r_[result.x_std[k], result.y_std[k], result.z_std[k]], stds, atol=1e-9)
    assert_allclose(result.filtered.P, want.P, atol=1e-9)
    assert_allclose(result.predicted.P, want.P_next, atol=1e-9)
    assert_allclose(result.w, want.w, atol=1e-9)
    assert result.log_likelihood == pytest.approx(want.log_likelihood())
    assert_array_equal(result.filtered.P, result.filtered.P.T)
    assert_array_equal(result.predicted.P, result.predicted.P.T)


@NUMERICS
def test_long_run_agrees_with_statsmodels(numerics):
    rng = np.random.default_rng(1)
    A, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), rng.normal(size=(3, 2))
    R = np.array([[1, 0.3, 0], [0.3, 2, 0], [0, 0, 0.5]])
    model = LinearModel(A=A, C=C, Q=0.1 * I2, R=R)
    _, y = random_data(rng, model, 2000)
    peer = KalmanSmoother(3, 2, design=C, obs_cov=R, transition=A, selection=I2, state_cov=0.1 * I2)
    peer.bind(y.copy())
    peer.initialize_known(np.zeros(2), I2)
    peer.tolerance = 0
    want = peer.smooth()
    result = kalman_filter(model, Belief([0, 0], I2), y, numerics=numerics)
    smoothed = smooth(model, Belief([0, 0], I2), y, numerics=numerics)
    assert_allclose(smoothed.x, want.smoothed_state.T, atol=1e-10)
    assert_allclose(smoothed.P, want.smoothed_state_cov.transpose(2, 0, 1), atol=1e-10)
    assert_allclose(smoothed.w, want.smoothed_state_disturbance.T, atol=1e-10)
    assert_allclose(forecast(model, result.predicted, 5).y, want.predict(2000, 2005).forecasts.T)
    complete = ~np.isnan(y).any(axis=1)
    whitened = want.standardized_forecasts_error.T
    assert_allclose(result.normalized_innovations[complete], whitened[complete], atol=1e-9)
    assert_allclose(result.x, want.filtered_state.T, atol=1e-10)
    assert result.log_likelihood == pytest.approx(want.llf)


@pytest.mark.parametrize("seed", range(10))
@NUMERICS
def test_result_does_not_depend_on_units(seed, numerics):
    rng = np.random.default_rng(seed)
    m, x0, P0 = random_model(rng)
    u, y = random_data(rng, m, 8)
    want = dense_oracle(m, x0, P0, u, y)
    a, b = 10.0 ** rng.integers(-9, 9, len(x0)), 10.0 ** rng.integers(-9, 9, len(m.C))
    X, Y = a[:, None], b[:, None]
    scaled = LinearModel(
        A=X * m.A / a, B=X * m.B, G=X * m.G, d=a * m.d,
        C=Y * m.C / a, D=Y * m.D, f=b * m.f, Q=m.Q, R=Y * m.R * b, S=m.S * b,
    )  # fmt: skip
    result = kalman_filter(scaled, Belief(a * x0, X * P0 * a), y * b, u, numerics=numerics)
    assert_allclose(result.filtered.x / a, want.x, atol=1e-9)
    assert_allclose(result.filtered.P / X / a, want.P, atol=1e-9)


def test_one_missing_reading_does_not_drop_the_other():
    result = kalman_filter(LinearModel(A=I2, C=I2, Q=I2, R=I2), Belief([0, 0], I2), [[2, NAN]])
    assert_allclose(result.filtered.x, [1, 0])
    assert_allclose(result.filtered.P, np.diag([0.5, 1]))


def test_tiny_variances_get_no_jitter():
    model = LinearModel(A=[[1]], C=[[1]], Q=[[0]], R=[[1e-12]])
    assert kalman_filter(model, Belief([0], [[1e-12]]), [[1]]).x[0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize("read", [0, 1])
@NUMERICS
def test_sharp_reading_meets_a_vague_belief(read, numerics):
    P0, r = np.array([[3e12, 1e12], [1e12, 7e12]]), 1e-10
    model = LinearModel(A=I2, C=I2[[read]], Q=0 * I2, R=[[r]])
    exact = np.array([[Fraction(v) for v in row] for row in P0])
    exact -= np.outer(exact[read], exact[read]) / (exact[read, read] + Fraction(r))
    result = kalman_filter(model, Belief([0, 0], P0), [[5]], numerics=numerics)
    std = np.sqrt(np.diag(exact.astype(float)))
    assert_allclose((result.filtered.P - exact.astype(float)) / std / std[:, None], 0, atol=1e-6)


def test_innovation_form_with_its_singular_noise_converges_to_certainty():
    K = np.array([[0.7], [0.1]])
    model = LinearModel(A=[[0.9, 1], [0, 0.5]], C=[[1, 0]], G=K, Q=[[2]], R=[[2]], S=[[2]])
    y = np.random.default_rng(0).normal(size=(3000, 1))
    result = kalman_filter(model, Belief([0, 0], I2), y, form="predictive")
    x = result.x[-2]
    assert_allclose(result.x[-1], model.A @ x + K @ (y[-1] - x[:1]), atol=1e-12)
    assert_allclose(result.predicted.P, 0, atol=1e-14)


@pytest.mark.parametrize(
    ("matrices", "gain"),
    [
        (
            {"A": [[1, -1], [0, 1]], "C": [[1, 0]], "Q": np.diag([0.01, 1e-6]), "R": [[1e-4]]},
            [0.990293, -0.009853],
        ),
        (
            {
                "A": [[0.185, -0.01], [73.49, 1.33]],
                "G": [[0.06], [3.9]],
                "Q": [[0.05**2]],
                "C": [[0, 1]],
                "R": [[0.25]],
            },
            [-0.001426, 0.592938],
        ),
    ],
)
def test_gain_settles_on_the_textbook_value(matrices, gain):
    y = np.zeros((3000, 1))
    y[-1] = 1
    assert_allclose(
        kalman_filter(LinearModel(**matrices), Belief([0, 0], I2), y).x[-1], gain, atol=1e-6
    )


def test_overflow_is_an_error_and_not_a_nan():
    model = LinearModel(A=[[1e10]], C=[[1]], Q=[[1]], R=[[1]])
    with pytest.raises(EstimationError, match="sample 15"):
        kalman_filter(model, Belief([1], [[1]]), np.full((40, 1), NAN))


@pytest.mark.parametrize("x0", [[0, 0], [1, 1]])
def test_doubt_beyond_double_precision_is_an_error_and_not_a_confident_number(x0):
    model = LinearModel(A=[[1.1, 0.3], [0.2, 0.5]], C=[[1, 0]], Q=I2, R=[[1]])
    y = np.full((400, 1), NAN)
    y[-1] = 3
    with pytest.raises(EstimationError, match="sample 399"):
        kalman_filter(model, Belief(x0, I2), y)


@pytest.mark.parametrize("samples", [0, 1, 2, 37, 1000])
@pytest.mark.parametrize("kind", [KalmanEstimator, SquareRootEstimator])
def test_coasting_equals_stepping(samples, kind):
    rng = np.random.default_rng(samples)
    m, x, P = random_model(rng)
    u = rng.normal(size=m.B.shape[1])
    estimator = kind(LinearModel(**vars(m)), Belief(x, P))
    for _ in range(samples):
        x, P = m.A @ x + m.B @ u + m.d, m.A @ P @ m.A.T + m.G @ m.Q @ m.G.T
    belief = estimator.coast(estimator.start(), u, samples).belief
    assert_allclose(belief.x, x, rtol=1e-9)
    assert_allclose(belief.P, P, rtol=1e-9)


@pytest.mark.parametrize("n", [3, 30])
def test_cutting_a_run_into_blocks_changes_no_bit(n):
    rng = np.random.default_rng(5)
    m, x0, P0 = random_model(rng, n=n)
    u, y = random_data(rng, m, 50)
    estimator = KalmanEstimator(LinearModel(**vars(m)), Belief(x0, P0))
    whole = estimator.advance(estimator.start(), Block(u, y), report_all=True)
    first = estimator.advance(estimator.start(), Block(u[:17], y[:17]), report_all=False)
    rest = estimator.advance(first.checkpoint, Block(u[17:], y[17:]), report_all=False)
    assert_array_equal(np.r_[first.values, rest.values], whole.values[[16, 49]])
    assert_array_equal(rest.checkpoint.belief.P, whole.checkpoint.belief.P)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, 2]}, r"y has shape \(2,\), but must have shape \(any, 1\)"),
        ({"y": [[np.inf]]}, "y holds an infinity"),
        ({"y": np.zeros((0, 1))}, "y has no rows"),
        ({"u": None}, r"u has shape \(1, 0\), but must have shape \(1, 1\)"),
        ({"u": [[NAN]]}, "u holds NaN"),
        ({"prior": Belief([0, 0], I2)}, "prior.x has shape"),
        ({"form": "ahead"}, "form is 'ahead'"),
    ],
)
def test_argument_that_does_not_fit_is_named(arguments, message):
    model = LinearModel(A=[[1]], B=[[1]], C=[[1]], Q=[[1]], R=[[1]])
    with pytest.raises(ModelError, match=message):
        kalman_filter(model, **{"prior": Belief([0], [[1]]), "y": [[1]], "u": [[1]]} | arguments)


def test_square_root_filter_survives_nearly_equal_sharp_readings():
    C = [[1, 1, 1], [1, 1, 1 + 1e-8]]
    model = LinearModel(A=np.eye(3), C=C, Q=np.zeros((3, 3)), R=1e-16 * I2)
    result = kalman_filter(model, Belief([0] * 3, np.eye(3)), [[0, 0]], numerics="square_root")
    assert_allclose(np.diag(result.filtered.P), [0.625, 0.625, 0.5], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"numerics": "square_root"}, {"gain": "stationary"}], ids=str
)
@pytest.mark.slow
def test_million_steps_leave_the_covariance_symmetric_and_semidefinite(options):
    unit = np.array([1e5, 1, 1e-6])  # pascals beside mole fractions, with one noise between them
    A = np.array([[1, 0.1, 0], [0, 0.999, 0.1], [0, -0.1, 0.99]]) * unit[:, None] / unit
    C, G = np.array([[1, 0, 0], [1, 0, 1]]) / unit, unit[:, None] * [[0.1], [1], [1]]
    model = LinearModel(A=A, C=C, G=G, Q=[[1e-4]], R=np.diag([1e-8, 1]), S=[[0, 0.005]])
    rng = np.random.default_rng(0)
    y = np.where(rng.random((1_000_000, 2)) < 0.1 * ("gain" not in options), NAN, 0.0)
    result = kalman_filter(model, Belief([0] * 3, np.diag(unit**2)), y, covariances=True, **options)
    P = result.P / result.x_std[:, None] / result.x_std[:, :, None]
    assert_array_equal(result.P, result.P.swapaxes(1, 2))
    assert np.linalg.eigvalsh(P[::-37]).min() > -1e-12
