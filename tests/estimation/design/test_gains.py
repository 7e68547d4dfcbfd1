import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kit.oracle import random_data, random_model
from kit.textbook import BUILDING_C, FOUR_TANKS_A, FOUR_TANKS_B, FOUR_TANKS_C, building
from softsense.estimation import (
    Belief,
    EstimationError,
    LinearModel,
    ModelError,
    butterworth_poles,
    continuous_filter,
    continuous_gain,
    discretize,
    kalman_filter,
    lqg_eigenvalues,
    observe,
    observer_gain,
    regulator_gain,
    stability,
    stationary_gain,
)

I2 = np.eye(2)
BUILDING = {"A": building(), "C": BUILDING_C, "W": np.diag([0.05, 0.02, 0.05]), "N": [[0.001]]}


def assert_same_roots(found, wanted, tolerance=1e-8):
    assert_allclose(np.poly(found), np.poly(wanted), atol=tolerance)


def test_stationary_gains_have_their_textbook_values():
    tank = LinearModel(A=[[1, -1], [0, 1]], C=[[1, 0]], Q=np.diag([0.01, 1e-6]), R=[[1e-4]])
    assert_allclose(stationary_gain(tank).filter_gain.T, [[0.990293, -0.009853]], atol=1e-6)
    reactor = stationary_gain(
        LinearModel(
            A=[[0.185, -0.01], [73.49, 1.33]],
            G=[[0.06], [3.9]],
            Q=[[0.05**2]],
            C=[[0, 1]],
            R=[[0.25]],
        )
    )
    assert_allclose(reactor.filter_gain.T, [[-0.001426, 0.592938]], atol=1e-6)
    assert_allclose(reactor.predictor_gain.T, [[-0.006193, 0.683802]], atol=1e-6)
    tanks = discretize(5, A=FOUR_TANKS_A, C=FOUR_TANKS_C, Q=0.01 * np.eye(4), R=0.01 * I2)
    expected = [[0.783582, 0, 0.218514, 0], [0, 0.791923, 0, 0.236505]]
    assert_allclose(stationary_gain(tanks).filter_gain.T, expected, atol=1e-6)


def test_singular_a_has_its_stationary_gain():
    found = stationary_gain(LinearModel(A=[[0, 1], [0, 0]], C=[[1, 0]], Q=I2, R=[[1]]))
    assert_allclose(found.P_predicted, np.diag([2, 1]), atol=1e-12)
    assert_allclose(found.innovation_covariance, [[3]])
    assert_allclose(
        [found.filter_gain.T, found.predictor_gain.T], [[[2 / 3, 0]], [[0, 0]]], atol=1e-12
    )


@pytest.mark.parametrize("seed", range(30))
def test_stationary_gain_agrees_with_python_control_in_any_units(seed):
    rng = np.random.default_rng(seed)
    m, _, _ = random_model(rng)
    Q = m.G @ m.Q @ m.G.T
    P, poles, gain = control.dare(m.A.T, m.C.T, (Q + Q.T) / 2, m.R, S=m.G @ m.S, method="scipy")
    a, b = 10.0 ** rng.integers(-9, 9, (len(m.A), 1)), 10.0 ** rng.integers(-9, 9, (len(m.C), 1))
    found = stationary_gain(
        LinearModel(
            A=a * m.A / a.T, G=a * m.G, C=b * m.C / a.T, Q=m.Q, R=b * m.R * b.T, S=m.S * b.T
        )
    )
    assert_allclose(found.P_predicted / a / a.T, P, atol=1e-8)
    assert_allclose(found.predictor_gain / a * b.T, gain.T, atol=1e-8)
    assert_same_roots(found.eigenvalues, poles)


@pytest.mark.parametrize(
    ("model", "letter"),
    [({"A": I2, "Q": I2, "C": [[1, 1]]}, "C"), ({"A": [[1]], "Q": [[0]], "C": [[1]]}, "Q")],
)
def test_model_with_no_stationary_gain_is_refused_by_its_cause(model, letter):
    with pytest.raises(ModelError, match=f"^{letter} "):
        stationary_gain(LinearModel(**model, R=[[1]]))


@pytest.mark.parametrize(("A", "P"), [(2, 3), (0.5, 0)])
def test_model_with_no_process_noise_can_have_one(A, P):
    found = stationary_gain(LinearModel(A=[[A]], C=[[1]], Q=[[0]], R=[[1]]))
    assert_allclose(found.P_predicted, [[P]], atol=1e-12)


def test_observer_gains_have_their_textbook_values():
    K = observer_gain([[1, 0.05], [0, 0.95]], [[1, 0]], [-2 + 2j, -2 - 2j], sample_time=0.05)
    assert_allclose(K.T, [[0.13818, 0.22376]], atol=1e-5)
    modes = stability(building(), continuous=True).eigenvalues
    assert_allclose(modes, [-0.004350, -0.016667, -0.056761], atol=1e-6)
    L = observer_gain(building(), BUILDING_C, 5 * modes)
    assert_allclose(L.T, [[0.044444, 0.311111, 0.855556]], atol=1e-6)
    assert_allclose(L.T, control.place(building().T, BUILDING_C.T, 5 * modes.real))


@pytest.mark.parametrize("seed", range(40))
def test_poles_are_placed_even_if_they_repeat_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 6), rng.integers(1, 4)
    A, C = (
        (np.zeros((p, p)), np.eye(p))
        if seed < 3
        else (rng.normal(size=(n, n)), rng.normal(size=(p, n)))
    )
    poles = [*[-1 + 2j, -1 - 2j] * (len(A) // 2), -3][: len(A)] if seed % 2 else [-2] * len(A)
    a = 10.0 ** rng.integers(-8, 8, (len(A), 1))
    assert_same_roots(
        np.linalg.eigvals(A - observer_gain(a * A / a.T, C / a.T, poles) / a @ C), poles, 1e-6
    )
    A = expm(0.1 * A)
    K = observer_gain(a * A / a.T, C / a.T, poles, 0.1) / a
    assert_same_roots(np.linalg.eigvals(A - K @ C @ A), np.exp(0.1 * np.array(poles)))


def test_dead_time_and_hidden_modes_stay_where_they_are():
    A, C = np.array([[0.9, 1, 0], [0, 0, 0], [0, 0, 0.3]]), np.array([[1.0, 0, 0]])
    K = observer_gain(A, C, [np.log(0.5)], 1)
    assert_same_roots(np.linalg.eigvals(A - K @ C @ A), [0.5, 0, 0.3])
    with pytest.raises(EstimationError, match="hidden"):
        observer_gain(I2, [[1, 1]], [-1], 1)


@pytest.mark.parametrize(
    ("poles", "message"),
    [
        ([-1], "has 1 entries, but 2"),
        ([-1, 1], "negative"),
        ([-1 + 1j, -1], "pairs"),
        ("ab", "list"),
    ],
)
def test_unfit_poles_are_named(poles, message):
    with pytest.raises(ModelError, match=message):
        observer_gain([[0, 1], [0, 0]], [[1, 0]], poles)


def test_butterworth_pattern():
    assert_allclose(np.poly(butterworth_poles(2, 1)), [1, 2 * 2**0.5, 4])
    assert_allclose(np.poly(butterworth_poles(3, 3)), [1, 2, 2, 1])


@pytest.mark.parametrize("seed", range(10))
def test_observers_band_is_the_error_that_its_gain_leaves(seed):
    """The estimate and the error are both linear in the noise, and are written out as such."""
    rng = np.random.default_rng(seed)
    m, x, P0 = random_model(rng)
    u, y = random_data(rng, m, 6)
    K = 0.3 * rng.normal(size=m.C.T.shape) * (seed > 0)
    found = observe(
        LinearModel(**vars(m)), Belief(x, P0), y, u, K=K if seed else None, covariances=True
    )
    noise = np.linalg.cholesky(np.block([[m.Q, m.S], [m.S.T, m.R]]))
    error = np.linalg.cholesky(P0)
    for k in range(6):
        gain = K * ~np.isnan(y[k])
        w, v = np.split(noise, [len(m.Q)])
        x = x + gain @ np.nan_to_num(y[k] - m.C @ x - m.D @ u[k] - m.f)
        error = np.c_[error - gain @ m.C @ error, -gain @ v]
        assert_allclose(found.x[k], x, atol=1e-9)
        assert_allclose(found.P[k], error @ error.T, atol=1e-8)
        x, error = m.A @ x + m.B @ u[k] + m.d, m.A @ error
        error[:, -len(noise) :] += m.G @ w


def test_continuous_gain_has_its_textbook_value_and_the_filter_settles_on_it():
    found = continuous_gain(**BUILDING)
    assert_allclose(found.L.T, [[2.800915, 4.464412, 4.574846]], atol=1e-6)
    L, P, _ = control.lqe(building(), np.eye(3), BUILDING_C, BUILDING["W"], 0.001, method="scipy")
    assert_allclose(found.P, P)
    run = continuous_filter(Belief([17] * 3, 10 * np.eye(3)), [0, 1500], lambda t: [0], **BUILDING)
    assert_allclose(run.L[-1], L, rtol=1e-6)


def test_continuous_filter_has_its_closed_form():
    """For a random walk with W = N = 1 that is known at the start, P = tanh t."""
    times, walk = np.linspace(0, 3, 7), {"A": [[0]], "C": [[1]], "W": [[1]], "N": [[1]]}
    run = continuous_filter(Belief([0], [[0]]), times, np.ones((7, 1)), **walk)
    assert_allclose(
        [run.P[:, 0, 0], run.x[:, 0]], [np.tanh(times), 1 - 1 / np.cosh(times)], atol=1e-7
    )
    fixed = continuous_filter(
        Belief([0], [[0]]), times, lambda t: [0], lambda t: [2], B=[[1]], L=[[2]], **walk
    )
    assert_allclose(fixed.x[:, 0], 1 - np.exp(-2 * times), atol=1e-7)
    assert_allclose(fixed.P[:, 0, 0], 1.25 * (1 - np.exp(-4 * times)), atol=1e-7)


def test_continuous_filter_is_the_limit_of_the_discrete_one():
    times, prior = np.linspace(0, 5, 20_001), Belief([17] * 3, 10 * np.eye(3))
    sampled = kalman_filter(discretize(times[1], **BUILDING), prior, 17 + np.sin(times)[:, None])
    run = continuous_filter(prior, [0, 5], lambda t: [17 + np.sin(t)], **BUILDING)
    assert_allclose(run.x[-1], sampled.x[-1], atol=0.02)
    assert_allclose(run.P[-1], sampled.filtered.P, atol=0.01)


@pytest.mark.parametrize("form", ["continuous", "measurement_update", "predictive"])
def test_lqg_loop_agrees_with_python_control_under_model_error(form):
    continuous, noise = form == "continuous", {"C": FOUR_TANKS_C, "W": np.eye(4), "N": I2}
    A, B, C = FOUR_TANKS_A, FOUR_TANKS_B, FOUR_TANKS_C
    if continuous:
        L = continuous_gain(A=A, **noise).L
    else:
        model = discretize(5, A=A, B=B, **noise)
        A, B, gains = model.A, model.B, stationary_gain(model)
        L = gains.predictor_gain if form == "predictive" else gains.filter_gain
    regulator = regulator_gain(A=A, B=B, Q=C.T @ C, R=0.1 * I2, continuous=continuous)
    K = (control.lqr if continuous else control.dlqr)(A, B, C.T @ C, 0.1 * I2, method="scipy")[0]
    assert_allclose(regulator.K, K, atol=1e-9)

    step, after = 0 if continuous else 5, A - B @ K
    if form == "measurement_update":
        controller = control.ss(after - after @ L @ C, after @ L, K - K @ L @ C, K @ L, step)
    else:
        controller = control.ss(after - L @ C, L, K, 0, step)
    design = {"A": A, "B": B, "C": C, "K": K, "L": L}
    design |= {"continuous": True} if continuous else {"form": form}
    wrong = control.feedback(control.ss(0.9 * A, 1.3 * B, C, 0, step), controller).poles()
    assert_same_roots(lqg_eigenvalues(**design, plant_A=0.9 * A, plant_B=1.3 * B), wrong)
    error = A - L @ C @ A if form == "measurement_update" else A - L @ C
    assert_same_roots(
        lqg_eigenvalues(**design), [*regulator.eigenvalues, *np.linalg.eigvals(error)]
    )


def test_regulator_names_its_own_matrices():
    with pytest.raises(ModelError, match=r"^B cannot reach"):
        regulator_gain(A=I2, B=[[1], [1]], Q=I2, R=[[1]])


def test_very_slow_mode_with_no_noise_is_not_taken_for_an_integrator():
    found = continuous_gain(A=np.diag([-1e4, -1e-4]), C=[[1, 1]], W=np.diag([1, 0]), N=[[1]])
    assert_allclose(found.P, np.diag([np.hypot(1e4, 1) - 1e4, 0]), rtol=1e-6)
