from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from kit.oracle import dense_oracle, random_model, signals
from softsense.estimation import Belief, EstimationError, LinearModel, ModelError, kalman_filter
from softsense.estimation.contract import Block
from softsense.estimation.kalman import KalmanEstimator

NAN = np.nan
I2 = np.eye(2)


def random_data(rng, model, count):
    y = rng.normal(size=(count, len(model.C))) * 3
    y[rng.random(y.shape) < 0.3] = NAN
    y[0, 0] = 1.0
    return rng.normal(size=(count, model.B.shape[1])), y


@pytest.mark.parametrize("form", ["measurement_update", "predictive"])
@pytest.mark.parametrize("seed", range(40))
def test_filter_equals_the_dense_oracle_at_every_sample(seed, form):
    rng = np.random.default_rng(seed)
    model, x0, P0 = random_model(rng, n=30 if seed % 10 == 0 else None)
    u, y = random_data(rng, model, 8)
    result = kalman_filter(LinearModel(**vars(model)), Belief(x0, P0), y, u, form=form)
    for k in range(len(y)):
        want = dense_oracle(model, x0, P0, u[: k + 1], y[: k + 1])
        belief = (want.x_next, want.P_next) if form == "predictive" else (want.x, want.P)
        values, stds = signals(model, *belief, u[k])
        assert_allclose(np.r_[result.x[k], result.y[k], result.z[k]], values, atol=1e-9)
        assert_allclose(np.r_[result.x_std[k], result.y_std[k], result.z_std[k]], stds, atol=1e-9)
    assert_allclose(result.filtered.P, want.P, atol=1e-9)
    assert_allclose(result.predicted.P, want.P_next, atol=1e-9)
    assert_allclose(result.w, want.w, atol=1e-9)
    assert result.log_likelihood == pytest.approx(want.log_likelihood())
    assert_array_equal(result.filtered.P, result.filtered.P.T)
    assert_array_equal(result.predicted.P, result.predicted.P.T)


def test_long_run_agrees_with_statsmodels():
    rng = np.random.default_rng(1)
    A, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), rng.normal(size=(3, 2))
    R = np.array([[1, 0.3, 0], [0.3, 2, 0], [0, 0, 0.5]])
    model = LinearModel(A=A, C=C, Q=0.1 * I2, R=R)
    _, y = random_data(rng, model, 2000)
    peer = KalmanFilter(3, 2, design=C, obs_cov=R, transition=A, selection=I2, state_cov=0.1 * I2)
    peer.bind(y.copy())
    peer.initialize_known(np.zeros(2), I2)
    peer.tolerance = 0
    want = peer.filter()
    result = kalman_filter(model, Belief([0, 0], I2), y)
    assert_allclose(result.x, want.filtered_state.T, atol=1e-10)
    assert result.log_likelihood == pytest.approx(want.llf)


@pytest.mark.parametrize("seed", range(10))
def test_result_does_not_depend_on_units(seed):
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
    result = kalman_filter(scaled, Belief(a * x0, X * P0 * a), y * b, u)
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
def test_sharp_reading_meets_a_vague_belief(read):
    P0, r = np.array([[3e12, 1e12], [1e12, 7e12]]), 1e-10
    model = LinearModel(A=I2, C=I2[[read]], Q=0 * I2, R=[[r]])
    exact = np.array([[Fraction(v) for v in row] for row in P0])
    exact -= np.outer(exact[read], exact[read]) / (exact[read, read] + Fraction(r))
    result = kalman_filter(model, Belief([0, 0], P0), [[5]])
    assert_allclose(result.filtered.P, exact.astype(float), rtol=1e-6)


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
def test_coasting_equals_stepping(samples):
    rng = np.random.default_rng(samples)
    m, x, P = random_model(rng)
    u = rng.normal(size=m.B.shape[1])
    estimator = KalmanEstimator(LinearModel(**vars(m)), Belief(x, P), "measurement_update")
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
    estimator = KalmanEstimator(LinearModel(**vars(m)), Belief(x0, P0), "predictive")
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
