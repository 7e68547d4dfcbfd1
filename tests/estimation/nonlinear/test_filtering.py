"""The nonlinear estimators on plain arrays."""

import math

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.oracle import dense_oracle, random_data, random_model, signals
from softsense.estimation import (
    Belief,
    EstimationError,
    LinearModel,
    ModelError,
    NonlinearModel,
    ensemble_filter,
    extended_filter,
    moving_horizon,
    particle_filter,
    unscented_filter,
)

EXACT = extended_filter, unscented_filter, moving_horizon
ONE = {"Q": [[0]], "R": [[1]]}
PRIOR = Belief([2], [[1e-12]])


@pytest.mark.parametrize("run_filter", EXACT)
@pytest.mark.parametrize("seed", range(6))
def test_linear_function_gives_the_dense_oracle(run_filter, seed):
    rng = np.random.default_rng(seed)
    m, x0, P0 = random_model(rng)
    u, y = random_data(rng, m, 7)
    model = NonlinearModel(
        next=lambda x, u: m.A @ x + (m.B @ u if m.B.size else 0) + m.d,
        measure=lambda x, u: m.C @ x + (m.D @ u if m.D.size else 0) + m.f,
        outputs=(lambda x, _: m.H @ x + m.h) if len(m.H) else None,
        inputs=u.shape[1],
        **{letter: getattr(m, letter) for letter in "GQRS"},
    )
    right = dense_oracle(m, x0, P0, u, y)
    for each in (model, LinearModel(**vars(m))):
        found = run_filter(each, Belief(x0, P0), y, u, covariances=True)
        values = np.hstack([found.x, found.y, found.z])[-1]
        assert_allclose(values, signals(m, right.x, right.P, u[-1])[0], atol=1e-7)
        assert_allclose(found.P[-1], right.P, atol=1e-7)
        assert found.log_likelihood == pytest.approx(right.log_likelihood())
    ahead = run_filter(model, Belief(x0, P0), y, u, form="predictive", covariances=True)
    assert_allclose(ahead.x[-1], right.x_next, atol=1e-7)
    assert_allclose(ahead.P[-1], right.P_next, atol=1e-7)


def in_each_form():
    x, u = casadi.MX.sym("x"), casadi.MX.sym("u")
    yield {
        "derivatives": {"c": "-rate * c"},
        "define": {"rate": "k * flow * c", "k": 1},
        "measure": {"y": "c^3"},
        "inputs": ["flow"],
    }
    yield {
        "derivatives": casadi.Function("f", [x, u], [-u * x**2]),
        "measure": casadi.Function("h", [x], [x**3]),
    }
    yield {"derivatives": lambda x, u: [-u * x**2], "measure": lambda x, _: x**3, "inputs": 1}


@pytest.mark.parametrize("run_filter", [*EXACT, ensemble_filter, particle_filter])
@pytest.mark.parametrize("form", range(3))
def test_each_form_of_model_follows_the_closed_form(run_filter, form):
    model = NonlinearModel(**[*in_each_form()][form], sample_time=0.5, **ONE)
    found = run_filter(model, PRIOR, np.full((5, 1), np.nan), np.full((5, 1), 3))
    right = 2 / (1 + 3 * 2 * 0.5 * np.arange(5))
    assert_allclose(np.c_[found.x, found.y], np.c_[right, right**3], rtol=1e-6)


def model_of(**changes):
    return NonlinearModel(**{"next": {"x": "x"}, "measure": {"y": "x"}} | ONE | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model_of(next={"x": "xx"}), r"next\['x'\] uses 'xx'.*Did you mean x"),
        (lambda: model_of(define={"a": "b", "b": "a"}), "define is in a cycle"),
        (lambda: model_of(derivatives={"x": "x"}), "derivatives or next must be given"),
        (lambda: model_of(next=None, derivatives={"x": "x"}), "sample_time must be above 0"),
        (lambda: model_of(next=lambda x, _: [x, x], measure=lambda x, _: x), "next gives 2 values"),
        (lambda: model_of(next=lambda x, _: math.exp(x)), "next .*(NaN|CasADi vectors)"),
        (lambda: model_of(measure=lambda x, _: x[3]), "measure must be a dict .* x of 1"),
        (lambda: model_of(R=np.eye(2)), "R has shape"),
        (lambda: model_of(inputs=["x"]), "a name of their own"),
        (lambda: extended_filter(model_of(), PRIOR, [1, 2]), "y has shape"),
        (lambda: extended_filter(model_of(), PRIOR, [[1]], bounds=[0, 1]), "bounds must have"),
        (lambda: extended_filter(model_of(), PRIOR, [[1]], wraps_at=[-1]), "wraps_at must be"),
        (lambda: moving_horizon(model_of(), PRIOR, [[1]], horizon=0), "horizon must be"),
        (lambda: unscented_filter(model_of(), PRIOR, [[1]], alpha=2), "alpha must be"),
    ],
)
def test_fault_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize("run_filter", [*EXACT, ensemble_filter, particle_filter])
def test_failure_names_its_sample_and_its_equation(run_filter):
    model = model_of(next={"x": "x + log(u)"}, inputs=["u"])
    with pytest.raises(EstimationError, match=r"at sample 2. next\['x'\] gives nan"):
        run_filter(model, PRIOR, [[2]] * 4, [[1], [1], [-1], [1]])
