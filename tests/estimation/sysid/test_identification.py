import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import dlsim, lfilter
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.arima.model import ARIMA

from kit.loops import under_control
from softsense.estimation import (
    InnovationModel,
    LinearModel,
    ModelError,
    PolynomialModel,
    from_polynomial,
    identify,
    to_armax,
    to_arx,
    to_box_jenkins,
)

A, B, C, D, F = [1, -1.5, 0.7], [0, 0, 1, 0.5], [1, -0.6, 0.2], [1, -0.9, 0.1], [1, -1.2, 0.5]
FAMILIES = {
    "arx": {"A": A, "B": B},
    "armax": {"A": A, "B": B, "C": C},
    "box_jenkins": {"B": B, "C": C, "D": D, "F": F},
}


def output_of(model, u, e):
    through, direct = np.hstack([model.B, model.K]), np.hstack([model.D, np.eye(len(model.C))])
    return dlsim((model.A, through, model.C, direct, 1), np.hstack([u, e]))[1]


def filtered(u, e, A=(1,), B=(0,), C=(1,), D=(1,), F=(1,)):
    return lfilter([1], A, lfilter(B, F, u, axis=0) + lfilter(C, D, e, axis=0), axis=0)


def random_model(rng):
    A = rng.normal(size=(3, 3))
    shapes = {"B": (3, 2), "C": (2, 3), "D": (2, 2)}
    others = {letter: rng.normal(size=shape) for letter, shape in shapes.items()}
    A *= 0.85 / np.abs(np.linalg.eigvals(A)).max()
    return InnovationModel.of(LinearModel(A=A, Q=0.02 * np.eye(3), R=0.1 * np.eye(2), **others))


@pytest.mark.parametrize(
    "given", [*FAMILIES.values(), {"A": A, "B": [2, 1], "C": C, "D": D, "F": F}]
)
def test_innovation_form_of_polynomials_gives_their_filters_output(given):
    u, e = np.random.default_rng(0).normal(size=(2, 60, 1))
    model = from_polynomial(PolynomialModel(Re=1, **given))
    assert_allclose(output_of(model, u, e), filtered(u, e, **given), atol=1e-10)


@pytest.mark.parametrize("convert", [to_armax, to_box_jenkins, lambda model: to_arx(model, 150)])
@pytest.mark.parametrize("seed", range(3))
def test_polynomials_of_an_innovation_model_give_its_output(convert, seed):
    rng = np.random.default_rng(seed)
    model, (u, e) = random_model(rng), rng.normal(size=(2, 200, 2))
    again = from_polynomial(convert(model))
    assert_allclose(output_of(again, u, e), output_of(model, u, e), atol=1e-7)


def test_innovation_form_as_a_linear_model_has_its_own_gain_as_the_stationary_one():
    model = random_model(np.random.default_rng(0))
    assert_allclose(InnovationModel.of(model.linear_model()).K, model.K, atol=1e-8)


def test_armax_of_a_first_order_model_is_the_closed_form():
    found = to_armax(InnovationModel(A=[[0.8]], B=[[2]], C=[[3]], K=[[0.1]], Re=[[1]]))
    assert_allclose(np.ravel([found.A, found.B, found.C]), [1, -0.8, 0, 6, 1, -0.5])


@pytest.mark.parametrize("structure", FAMILIES)
def test_polynomial_fit_finds_the_order_the_delay_and_the_coefficients(structure):
    u, e = np.random.default_rng(1).normal(size=(2, 3000, 1))
    found = identify(filtered(u, 0.5 * e, **FAMILIES[structure]) + 7, u, structure=structure)
    assert (found.order, found.delays.tolist()) == (2, [2])
    for letter, want in FAMILIES[structure].items():
        assert_allclose(getattr(found.polynomial, letter).ravel(), want, atol=0.15)
    assert_allclose(
        output_of(found.model, u, e), output_of(from_polynomial(found.polynomial), u, e)
    )


def test_arma_fit_agrees_with_statsmodels():
    y = filtered(*np.random.default_rng(2).normal(size=(2, 2000, 1)), A=A, C=C)
    ours, peer = identify(y, structure="armax", order=2), ARIMA(y, order=(2, 0, 2)).fit()
    found = [ours.polynomial.A.ravel(), ours.polynomial.C.ravel()]
    assert_allclose(found, [peer.polynomial_ar, peer.polynomial_ma], atol=0.01)


def test_state_space_fit_finds_a_delayed_plant_in_any_units_through_missing_readings():
    rng = np.random.default_rng(0)
    true, u = random_model(rng), rng.normal(size=(2012, 2))
    e = rng.multivariate_normal([0, 0], true.Re, 2000)
    y = output_of(true, np.c_[u[12:, 0], u[:-12, 1]], e) * [1e5, 1e-4]
    y[rng.random(y.shape) < 0.02] = np.nan
    found = identify(y, u[12:] + 300)
    assert found.delays.tolist() == [0, 12]
    assert found.order <= 4
    step = np.ones((60, 2))
    want = output_of(true, step * (np.arange(60)[:, None] >= [0, 12]), 0 * step)
    assert_allclose(output_of(found.model, step, 0 * step) / [1e5, 1e-4], want, atol=0.25)
    assert_allclose(np.sqrt(found.model.Re.diagonal() / true.Re.diagonal()), [1e5, 1e-4], rtol=0.1)


def test_controller_in_the_same_sample_is_not_taken_for_the_plant():
    rng = np.random.default_rng(0)
    setpoint, (u, y), x = np.repeat(rng.normal(size=20), 100), np.zeros((2, 2000, 1)), 0.0
    for k in range(3, 2000):
        x = 0.9 * x + 0.2 * u[k - 3, 0]
        y[k] = x + 0.05 * rng.normal()
        u[k] = u[k - 1] + 0.05 * (setpoint[k] - y[k]) - 0.5 * (y[k] - y[k - 1])
    found, step = identify(y, u), np.ones((80, 1))
    assert found.feedback.tolist() == [True]
    want = filtered(step, 0 * step, B=[0, 0, 0, 0.2], F=[1, -0.9])
    assert_allclose(output_of(found.model, step, 0 * step), want, atol=0.15)


@pytest.mark.parametrize("tuning", [(0.7, 0.08), (1, 0)], ids=["PI", "P"])
@pytest.mark.parametrize("seed", range(3))
def test_small_steps_of_the_setpoint_give_the_plant_and_its_true_error(tuning, seed):
    u, y = under_control(seed, 0.5, *tuning)
    found = identify(y[:, None], u[:, None])
    assert (found.feedback[0], found.model.D.item(), found.doubts) == (True, 0, (None,))
    assert found.model.Re.item() ** 0.5 == pytest.approx(0.1, abs=0.01)
    assert abs(found.gains.item() - 2) < 3 * found.gain_stds.item() < 3


@pytest.mark.parametrize(
    ("integral", "doubt"), [(0.08, "no_setpoint_moves"), (0, "maybe_feedback")]
)
def test_loop_with_no_steps_is_doubted(integral, doubt):
    u, y = under_control(0, 0, 0.7, integral)
    assert identify(y[:, None], u[:, None]).doubts == (doubt,)


@pytest.mark.parametrize("delay", [4, 9, 17])
def test_dead_time_is_found_under_feedback(delay):
    u, y = under_control(delay, 8, 0.15, 0.012, delay=delay)
    found = identify(y[:, None], u[:, None])
    assert abs(found.delays[0] - delay) <= 1
    assert found.gains.item() == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("hold", [1, 5, 100])
@pytest.mark.parametrize("direct", [0.7, -0.7])
def test_direct_term_in_open_loop_is_kept(hold, direct):
    rng = np.random.default_rng(hold)
    u = np.repeat(rng.normal(size=1500 // hold), hold)
    y = direct * u + lfilter([0, 0.2], [1, -0.9], u) + 0.05 * rng.normal(size=1500)
    found = identify(y[:, None], u[:, None])
    assert (found.feedback[0], found.doubts) == (False, (None,))
    assert found.model.D.item() == pytest.approx(direct, abs=0.03)
    assert abs(found.gains.item() - 2 - direct) < 3 * found.gain_stds.item() < 0.3


def test_error_of_a_gain_is_that_of_least_squares():
    u, e = np.random.default_rng(0).normal(size=(2, 3000))
    y = lfilter([0, 0.5], [1, -0.5], u) + lfilter([1], [1, -0.5], e)
    peer = OLS(y[1:], np.c_[y[:-1], u[:-1], np.ones(2999)]).fit()
    a, b, _ = peer.params
    gradient = np.array([b / (1 - a) ** 2, 1 / (1 - a), 0])
    found = identify(y[:, None] * 30, u[:, None] / 2, structure="arx", order=1)
    assert found.gains.item() / 60 == pytest.approx(b / (1 - a), rel=0.01)
    least = np.sqrt(gradient @ peer.cov_params() @ gradient)
    assert 0.95 * least < found.gain_stds.item() / 60 < 2 * least


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: identify(np.ones((50, 1))), "never changes"),
        (lambda: identify(np.eye(9)[:, :1]), "has a column with 9 readings"),
        (lambda: identify(np.eye(50)[:, :1], order=40), "order is 40"),
        (lambda: PolynomialModel(A=[2, 1], Re=1), "A must start with 1"),
    ],
)
def test_fault_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()
