"""The ensemble and the particle filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.stats import norm

from kit.engine import S, reasons
from kit.nonlinear import SAMPLED, equations, run
from kit.oracle import dense_oracle, random_model
from kit.sensors import load, walk
from softsense.common.errors import InputError
from softsense.estimation import (
    Belief,
    LinearModel,
    NonlinearModel,
    ensemble_filter,
    kalman_filter,
    particle_filter,
)
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult
from softsense.sensor.views import revised_history

FILTERS = ensemble_filter, particle_filter


def simulated(rng, m, x, u):
    noise, y = np.block([[m.Q, m.S], [m.S.T, m.R]]), []
    for now in u:
        w, v = np.split(rng.multivariate_normal(np.zeros(len(noise)), noise), [len(m.Q)])
        y.append(m.C @ x + m.D @ now + m.f + v)
        x = m.A @ x + m.B @ now + m.G @ w + m.d
    return np.array(y)


@pytest.mark.parametrize("run_filter", FILTERS)
@pytest.mark.parametrize("seed", range(8))
def test_with_many_members_it_gives_the_dense_oracle_for_any_correlation(run_filter, seed):
    rng = np.random.default_rng(seed)
    model, x0, P0 = random_model(rng)
    u = rng.normal(size=(8, model.B.shape[1]))
    y = simulated(rng, model, rng.multivariate_normal(x0, P0), u)
    y[rng.random(y.shape) < 0.2] = np.nan
    right = dense_oracle(model, x0, P0, u, y)
    found = run_filter(LinearModel(**vars(model)), Belief(x0, P0), y, u, members=50_000)
    for belief, x, P in (
        (found.filtered, right.x, right.P),
        (found.predicted, right.x_next, right.P_next),
    ):
        std = np.sqrt(P.diagonal())
        assert_allclose((belief.x - x) / std, 0, atol=0.1)
        assert_allclose((belief.P - P) / np.outer(std, std), 0, atol=0.15)
    assert found.log_likelihood == pytest.approx(right.log_likelihood(), abs=0.3)


@pytest.mark.parametrize("kind", SAMPLED)
def test_it_nears_the_dense_oracle_as_the_members_grow_with_late_lab_results(tmp_path, kind):
    A, C = np.array([[0.9, 0.3], [0, 0.8]]), np.eye(2)
    states = [{"name": name, "initial_std": 1, "process_std": 0.5} for name in "ab"]
    y, lab = np.random.default_rng(0).normal(size=(40, 1)), [(36, 1, 1.5, 1.0), (39, 1, -1.0, 1.0)]
    model = LinearModel(A=A, C=C, Q=np.eye(2) / 4, R=np.eye(2))
    right = dense_oracle(model, [0, 0], np.eye(2), np.zeros((40, 0)), np.c_[y, y * np.nan], lab)

    def error(members, seed):
        estimator = {"type": kind, "members": members, "seed": seed}
        keys = walk(states=states, model={"type": "discrete", "A": A, "C": C}, estimator=estimator)
        sensor = run(load(tmp_path, keys), y)[0]
        for k, _, value, _ in reversed(lab):
            sensor = sensor.with_result(LabResult(str(k), "lab", value, k * S))[0]
        found = sensor.estimate().filtered
        return np.linalg.norm([*(found.x - right.x), *(found.P - right.P).ravel()])

    few, many = (np.mean([error(members, seed) for seed in range(4)]) for members in (100, 10_000))
    assert many < min(few / 4, 0.03)


def test_particle_filter_agrees_with_a_fine_grid_while_there_are_two_modes():
    """The reading is a square, so the sign shows only once the input has pushed."""
    rng, grid = np.random.default_rng(1), np.linspace(-8, 8, 1601)
    u, x, y = 0.3 * ((np.arange(40) >= 25) & (np.arange(40) < 29)), -2.0, []
    for push in u:
        y.append(x**2 + 0.5 * rng.normal())
        x += push + 0.1 * rng.normal()
    density, right = norm.pdf(grid, 0.2, 2), []
    for push, reading in zip(u, y, strict=True):
        density *= norm.pdf(reading, grid**2, 0.5)
        density /= density.sum()
        mean = density @ grid
        right.append([mean, np.sqrt(density @ (grid - mean) ** 2), density @ (grid > 0)])
        density = norm.pdf(grid[:, None], grid + push, 0.1) @ density
    model = NonlinearModel(
        next={"x": "x + u"},
        measure={"y": "x^2"},
        outputs={"is_up": "x > 0"},
        inputs=["u"],
        Q=[[0.01]],
        R=[[0.25]],
    )
    found = particle_filter(model, Belief([0.2], [[4]]), np.c_[y], np.c_[u], members=50_000)
    assert_allclose(np.c_[found.x, found.x_std, found.z], right, atol=0.1)
    assert 0.4 < right[20][2] < 0.7
    assert right[-1][2] < 0.01


@pytest.mark.parametrize("kind", SAMPLED)
@pytest.mark.parametrize("form", ["measurement_update", "predictive"])
def test_bits_depend_on_the_seed_and_not_on_how_the_samples_are_cut(tmp_path, kind, form):
    rows = np.c_[np.ones(300), np.random.default_rng(0).normal(1, 0.1, 300)]
    rows[100:110, 1], rows[200, 1], rows[250, 0] = np.nan, 9, -1

    def config(seed):
        estimator = {"type": kind, "members": 60, "seed": seed, "form": form}
        sensor = equations({"x": "sqrt(u) - x^2"}, {"y": "x"}, estimator=estimator)
        sensor["measurements"][0]["gate"] = 5
        return load(tmp_path, sensor)

    whole, sensor, parts = run(config(3), rows)[1], SoftSensor(config(3)), []
    for k in range(300):
        sensor, row = sensor.with_samples(np.array([k * S]), rows[k : k + 1])
        parts.append(row.values[0])
    assert_array_equal(parts, whole.values)
    assert whole.quality[[99, 200, 250, 299]].tolist() == [0, 1, 2, 0]
    assert 1e-5 < np.abs(run(config(4), rows)[1].values[-1, 0] - whole.values[-1, 0]) < 0.03


@pytest.mark.parametrize("run_filter", FILTERS)
def test_readings_below_a_bound_leave_every_estimate_inside(run_filter):
    model = NonlinearModel(
        next={"x": "x"}, measure={"y": "x"}, outputs={"is_out": "x < 0"}, Q=[[0.01]], R=[[0.04]]
    )
    found = run_filter(model, Belief([0.1], [[1]]), np.full((30, 1), -0.3), bounds=[[0, np.inf]])
    assert (found.z.max(), found.x[-1, 0]) == (0, pytest.approx(0.02, abs=0.02))


@pytest.mark.parametrize("jump", [8, 1000])
def test_collapse_is_said_and_the_particles_catch_up(tmp_path, jump):
    states = [{"name": "x", "initial_std": 1, "process_std": 0.3}]
    config = load(tmp_path, walk(states=states, estimator={"type": "particle"}))
    y = np.c_[np.random.default_rng(0).normal(size=150) + jump * (np.arange(150) >= 30)]
    assert ("particles_collapsed", "y") in reasons(run(config, y[:31])[0])
    sensor, rows = run(config, y)
    right = kalman_filter(config.model, config.initial, np.c_[y, y * np.nan])
    assert not rows.quality[:30].any()
    assert (rows.quality[30:41] == 1).all()
    assert_allclose(rows.values[70:, 0], right.x[70:, 0], atol=0.2)
    assert ("particles_collapsed", "y") not in reasons(sensor)


@pytest.mark.parametrize("seed", range(4))
def test_constant_whose_guess_is_four_deviations_off_is_learned_as_by_the_kalman_filter(seed):
    model = LinearModel(A=[[0.9, 0.1], [0, 1]], C=[[1, 0]], Q=np.diag([1e-4, 0]), R=[[0.0025]])
    y = simulated(np.random.default_rng(seed), model, np.array([1, 0.7]), np.zeros((300, 0)))
    prior = Belief([1, 1.5], np.diag([0.01, 0.04]))
    found, right = particle_filter(model, prior, y, seed=seed), kalman_filter(model, prior, y)
    off = np.abs(found.x - right.x) / found.x_std
    assert off.max() < 4
    assert off[100:].max() < 1
    assert_allclose(found.x_std[100:], right.x_std[100:], rtol=0.4)


def test_reading_far_sharper_than_the_prior_keeps_both_modes():
    model = NonlinearModel(
        next={"x": "x"}, measure={"y": "x^2"}, outputs={"size": "abs(x)"}, Q=[[0]], R=[[1e-4]]
    )
    found = particle_filter(model, Belief([0], [[25]]), [[4.0]] * 2, members=5000)
    assert found.collapsed.tolist() == [True, False]
    assert (found.z[-1, 0], found.x_std[-1, 0]) == (
        pytest.approx(2, abs=0.01),
        pytest.approx(2, 0.1),
    )


def test_constant_that_no_reading_sees_stays_within_its_band_through_a_long_run():
    model = LinearModel(A=np.diag([0.8, 1]), C=[[1, 0]], Q=np.diag([1.0, 0]), R=[[1]])
    y = simulated(np.random.default_rng(0), model, np.zeros(2), np.zeros((5000, 0)))
    found = ensemble_filter(model, Belief([0, 5], np.eye(2)), y).filtered
    assert (found.x[1], found.std[1]) == pytest.approx((5, 1))
    found = particle_filter(model, Belief([0, 5], np.eye(2)), y, members=300)
    assert (np.abs(found.x[:, 1] - 5) < 3 * found.x_std[:, 1]).mean() > 0.85


@pytest.mark.parametrize("rate", [0.5, 1e4], ids=["explicit", "stiff"])
def test_members_move_as_scipy_moves_each_and_one_with_no_value_spoils_no_other(tmp_path, rate):
    moves = {"a": f"{rate} * (u - a) + log(b)", "b": "a * exp(-u) - b / 2"}
    dynamics = load(tmp_path, equations(moves, {"y": "a"})).dynamics
    X = np.random.default_rng(0).uniform(1, 2, (2, 70))
    X[1, 3] = -1
    found = dynamics.step_each(X, np.array([1.5]))

    def rates(_, x):
        return [rate * (1.5 - x[0]) + np.log(x[1]), x[0] * np.exp(-1.5) - x[1] / 2]

    for at in (0, 4, 63, 69):
        right = solve_ivp(rates, (0, 1), X[:, at], "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
        assert_allclose(found[:, at], right, rtol=1e-7)
    assert np.flatnonzero(np.isnan(found[0])).tolist() == [3]


@pytest.mark.parametrize("kind", SAMPLED)
def test_smoothed_history_is_near_the_kalman_smoothers(tmp_path, kind):
    y = np.random.default_rng(0).normal(size=(50, 1))
    found, right = (
        revised_history(run(load(tmp_path, keys), y)[0], 0, 50 * S, 50, smoothed=True)
        for keys in (walk(estimator={"type": kind, "members": 5000}), walk())
    )
    assert_allclose([found.values, found.stds], [right.values, right.stds], atol=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"type": "particle", "members": 3}, "members must be a whole number from 10 to"),
        ({"type": "ensemble", "members": 1e9}, "members must be a whole number from 10 to"),
        ({"type": "ensemble", "seed": -1}, "seed must be a whole number from 0"),
        ({"members": 100}, "members is for type: ensemble or particle"),
    ],
)
def test_bad_key_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, walk(estimator=keys))
