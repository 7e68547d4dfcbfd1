from itertools import pairwise

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, lsq_linear

from kit.nonlinear import ESTIMATORS, SAMPLED, equations, run
from kit.sensors import load
from softsense.estimation import Belief, LinearModel, moving_horizon
from softsense.sensor.lab import LabResult

NAN, S = np.nan, 10**6
SWING = {"a": "a + 0.2 * b", "b": "b - 0.2 * sin(a) + 0.1 * u"}
Y = np.random.default_rng(0).normal(1, 0.3, size=40)
ROWS = np.c_[np.ones(40), Y]


def swing(x):
    return np.array([x[0] + 0.2 * x[1], x[1] - 0.2 * np.sin(x[0]) + 0.1])


def seen(x):
    return np.array([x[0] + x[1] ** 3 / 5])


def swinging(tmp_path, measure=(), **estimator):
    measure = {"y": "a + b^3 / 5"} | dict(measure)
    return load(tmp_path, equations(SWING, measure, group="next", estimator=estimator))


def test_extended_filter_agrees_with_filterpy(tmp_path):
    peer = ExtendedKalmanFilter(2, 1)
    peer.x, peer.P, peer.Q, peer.R = (
        np.ones(2),
        0.09 * np.eye(2),
        1e-4 * np.eye(2),
        np.array([[0.01]]),
    )
    peer.predict_x = lambda u=0: setattr(peer, "x", swing(peer.x))
    _, rows = run(swinging(tmp_path), ROWS)
    for k, y in enumerate(Y):
        peer.update(np.array([y]), lambda x: np.array([[1, 0.6 * x[1] ** 2]]), seen)
        assert_allclose(
            [rows.values[k, :2], rows.stds[k, :2] ** 2], [peer.x, np.diag(peer.P)], atol=1e-10
        )
        peer.F = np.array([[1, 0.2], [-0.2 * np.cos(peer.x[0]), 1]])
        peer.predict()


@pytest.mark.parametrize("tuning", [{}, {"alpha": 0.3, "beta": 2, "kappa": 1}], ids=str)
def test_unscented_filter_agrees_with_filterpy(tmp_path, tuning):
    points = MerweScaledSigmaPoints(2, **{"alpha": 1, "beta": 2, "kappa": 0} | tuning)
    peer = UnscentedKalmanFilter(2, 1, 1, hx=seen, fx=lambda x, dt: swing(x), points=points)
    peer.x, peer.P, peer.Q, peer.R = (
        np.ones(2),
        0.09 * np.eye(2),
        1e-4 * np.eye(2),
        np.array([[0.01]]),
    )
    _, rows = run(swinging(tmp_path, type="unscented", **tuning), ROWS)
    for k, y in enumerate(Y):
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # drawn anew, so that they hold Q
        peer.update(np.array([y]))
        assert_allclose(
            [rows.values[k, :2], rows.stds[k, :2] ** 2], [peer.x, np.diag(peer.P)], atol=1e-9
        )
        peer.predict()


@pytest.mark.parametrize("low", [-np.inf, 0.6])
def test_moving_horizon_finds_the_optimum_that_scipy_does(tmp_path, low):
    def misfit(flat):
        x = flat.reshape(-1, 2)
        steps = [(after - swing(before)) / 0.01 for before, after in pairwise(x)]
        return np.concatenate([(x[0] - 1) / 0.3, *steps, (Y[:6] - seen(x.T)[0]) / 0.1])

    sensor = equations(
        SWING, {"y": "a + b^3 / 5"}, group="next", estimator={"type": "moving_horizon"}
    )
    sensor["states"][1]["bounds"] = [low if low > 0 else "-.inf", 9]
    best = least_squares(
        misfit, np.ones(12), bounds=([-np.inf, low] * 6, 9), xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    assert (best.active_mask != 0).any() == (low > 0)
    assert_allclose(run(load(tmp_path, sensor), ROWS[:6])[1].values[-1, :2], best.x[-2:], atol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS + SAMPLED)
def test_late_lab_result_gives_the_estimate_of_an_on_time_one(tmp_path, estimator):
    config = swinging(tmp_path, {"lab": "a * b"}, type=estimator)
    results = [LabResult("a", "lab", 0.3, 35 * S), LabResult("b", "lab", 0.9, 3 * S)]
    on_time, late = run(config, ROWS, results)[0], run(config, ROWS)[0]
    without = late.estimate().values
    for result in results:
        late, _ = late.with_result(result)
    assert_array_equal(late.estimate().values, on_time.estimate().values)
    assert np.abs(late.estimate().values - without).max() > 1e-3


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_singular_initial_covariance_runs(tmp_path, estimator):
    sensor = equations(SWING, {"y": "a + b"}, group="next", estimator={"type": estimator})
    sensor["states"] = [{"name": "a", "initial_std": 0}, {"name": "b", "initial_std": 1}]
    _, rows = run(load(tmp_path, sensor | {"health": {"disable": ["outlier"]}}), ROWS)
    assert_allclose(rows.values[0, :2], [0, Y[0] / 1.01])
    assert not rows.quality.any()


@pytest.mark.parametrize("span", [0.001, 0.5, 400])
def test_integrator_and_its_jacobian_agree_with_scipy_on_a_stiff_plant(tmp_path, span):
    """Robertson's reactions."""
    moves = {"a": "-0.04*u*a + 1e4*b*c", "b": "0.04*u*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    states = [
        {"name": name, "initial_std": std}
        for name, std in zip("abc", (0.1, 1e-5, 0.1), strict=True)
    ]
    dynamics = load(
        tmp_path, equations(moves, {"y": "a"}, states=states, sample_time=span)
    ).dynamics

    def after(point):
        def rates(_, x):
            slow, fast = 0.04 * point[3] * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
            return [-slow, slow - fast, fast]

        return solve_ivp(rates, (0, span), point[:3], "LSODA", rtol=1e-12, atol=1e-16).y[:, -1]

    point, size = np.array([1.0, 0, 0, 1]), np.array([1, 1e-4, 1, 1])
    x, jacobian = dynamics.transition_jacobian(point[:3], point[3:])
    assert_allclose(
        [x, dynamics.step(point[None, :3], point[3:])[0]], [after(point)] * 2, rtol=1e-6, atol=1e-11
    )
    nudges = np.diag(size * [1e-5, 1e-4, 1e-6, 1e-5])
    peer = np.transpose([(after(point + h) - after(point - h)) / (2 * h.sum()) for h in nudges])
    assert_allclose(
        jacobian / size[:3, None] * size, peer / size[:3, None] * size, rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("rate", [0.1, 8, 1e6])
def test_jacobian_is_right_at_rest_where_the_state_shows_no_error(tmp_path, rate):
    dynamics = load(tmp_path, equations({"x": f"{rate} * (u - x)"}, {"y": "x"})).dynamics
    assert_allclose(
        dynamics.transition_jacobian(np.ones(1), np.ones(1))[1],
        [[np.exp(-rate), -np.expm1(-rate)]],
        atol=1e-7,
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("rate", "y", "message"),
    [
        ("log(x) / 100", -50, "model.derivatives.x (line"),
        ("x^2 / 100", 1000, "model.derivatives.x"),
        ("0", 1e200, "A reading is wild"),
    ],
)
def test_failure_is_named_and_the_sensor_recovers_by_itself(
    tmp_path, capfd, estimator, rate, y, message
):
    config = load(tmp_path, equations({"x": rate}, {"y": "x"}, estimator={"type": estimator}))
    sensor, _ = run(config, [[1, y]])
    (reason,) = sensor.estimate().reasons
    assert (reason.code, message in reason.message) == ("computation_failed", True)
    _, rows = run(config, [[1, y]] + [[1, 1]] * 12)
    assert rows.quality.tolist() == [2] + [1] * 10 + [0, 0]
    assert rows.values[-1, 0] == pytest.approx(1, abs=0.1)
    assert capfd.readouterr() == ("", "")


def test_long_outage_takes_back_the_initial_doubt(tmp_path):
    sensor = equations({"x": "0"}, {"y": "x"}, estimator={"window": 2})
    sensor, _ = run(load(tmp_path, sensor), [[1, 5]] * 50)
    _, rows = sensor.with_samples(np.array([10**9 * S]), np.array([[1, NAN]]))
    assert (rows.values[0, 0], rows.stds[0, 0]) == pytest.approx((5, 0.3), abs=0.01)


def test_moving_horizon_stays_in_bounds_where_the_extended_filter_settles_below_zero(tmp_path):
    """2 A -> B in a closed vessel, of which only the total pressure is measured."""
    time = 0.1 * np.arange(100)
    A = 3 / (1 + 0.32 * 3 * time)
    truth = np.c_[A, 1 + (3 - A) / 2]
    rows = np.c_[np.ones(100), truth.sum(axis=1) + np.random.default_rng(1).normal(0, 0.1, 100)]
    found = {}
    for kind, bounds in (("extended", {}), ("moving_horizon", {"bounds": [0, 100]})):
        doubt = {"initial_std": 6, "process_std": 0.001} | bounds
        sensor = equations(
            {"A": "-0.32 * A^2", "B": "0.16 * A^2"},
            {"y": "A + B"},
            sample_time=0.1,
            states=[{"name": "A", "initial": 0.1} | doubt, {"name": "B", "initial": 4.5} | doubt],
            estimator={"type": kind},
        )
        found[kind] = run(load(tmp_path, sensor), rows)[1].values[:, :2]
    assert (found["extended"][20:, 0] < -0.1).all()
    assert found["moving_horizon"].min() >= 0
    assert_allclose(found["moving_horizon"][50:], truth[50:], atol=0.1)


def test_correction_that_overshoots_the_step_is_shortened_until_it_fits(tmp_path):
    states = [{"name": "c", "initial": 1, "initial_std": 1, "process_std": 1e-3}]
    sensor = equations({"c": "c + 1e-9 * log(c)"}, {"y": "c"}, group="next", states=states)
    _, rows = run(load(tmp_path, sensor), [[1, -0.2]] + [[1, 0.3]] * 30)
    assert rows.quality[[0, -1]].tolist() == [2, 0]
    assert rows.values[-1, 1] == pytest.approx(0.3, abs=0.01)


def ph_of(excess):
    return -np.log10((np.sqrt(excess**2 + 4e-14) - excess) / 2)


@pytest.mark.parametrize("estimator", ["extended", "moving_horizon"])
@pytest.mark.parametrize(("guess", "reading"), [(-2e-5, 8.74), (1e-8, 4.5), (3e-5, 6.2)])
def test_update_across_a_steep_curve_finds_the_mode_of_a_fine_grid(
    tmp_path, estimator, guess, reading
):
    states = [{"name": "x", "initial": guess, "initial_std": 2e-5}]
    measure = {"y": "-log10((sqrt(x^2 + 4e-14) - x) / 2)"}
    sensor = equations({"x": "0"}, measure, states=states, estimator={"type": estimator})
    _, rows = run(load(tmp_path, sensor), [[1, reading]])
    grid = np.linspace(-1e-4, 1e-4, 2_000_001)
    cost = ((grid - guess) / 2e-5) ** 2 + ((reading - ph_of(grid)) / 0.1) ** 2
    assert rows.values[0, 1] == pytest.approx(ph_of(grid[cost.argmin()]), abs=1e-3)
    assert (rows.stds[0, 1], rows.quality[0]) == (pytest.approx(0.1, rel=0.1), 0)


@pytest.mark.parametrize(("guess", "reading"), [(4.02, 0.11), (4.0, 0.15), (4.05, 0.13)])
def test_update_at_a_tables_corner_has_the_moments_of_a_fine_grid(tmp_path, guess, reading):
    xs, ys, grid = [0, 4, 5], [0, 0.1, 9], np.linspace(2, 6, 400_001)
    sensor = equations({"x": "0"}, {"other": "x", "y": f"5 * interp(x, {xs}, {ys})"}, initial=guess)
    _, rows = run(load(tmp_path, sensor), [[1, guess, 5 * reading]])
    cost = (grid - guess) ** 2 * (1 / 0.09 + 100) + (
        (reading - np.interp(grid, xs, ys)) / 0.02
    ) ** 2
    mean = np.average(grid, weights=np.exp(-cost / 2))
    std = np.average((grid - mean) ** 2, weights=np.exp(-cost / 2)) ** 0.5
    assert (rows.values[0, 0], rows.stds[0, 0]) == pytest.approx((mean, std), abs=std / 20)


def test_update_that_would_leave_the_readings_domain_is_iterated_inside_it(tmp_path):
    states = [{"name": "c", "initial": 1e-3, "initial_std": 1e-2, "bounds": [0, 1]}]
    config = load(tmp_path, equations({"c": "0"}, {"y": "-log10(c)"}, states=states))
    _, rows = run(config, [[1, 3.6]])
    assert (rows.quality[0], rows.values[0, 1]) == (0, pytest.approx(3.6, abs=1e-3))


@pytest.mark.parametrize("seed", range(12))
def test_moving_horizon_with_many_active_bounds_agrees_with_bounded_least_squares(seed):
    rng, n, count = np.random.default_rng(seed), 3, 9
    A, C, y = 0.5 * rng.normal(size=(n, n)), rng.normal(size=(2, n)), 3 * rng.normal(size=(9, 2))
    q, each = 10 ** rng.uniform(-2, 0, n), np.eye(count)
    model = LinearModel(A=A, C=C, Q=np.diag(q**2), R=np.eye(2))
    steps = (np.kron(each[1:], np.eye(n)) - np.kron(each[:-1], A)) / np.tile(q, count - 1)[:, None]
    rows = np.vstack([np.eye(n, n * count), steps, np.kron(each, C)])
    wanted = np.append(np.zeros(n * count), y)
    best = lsq_linear(rows, wanted, (-0.02, 0.3), "bvls", tol=1e-14)
    assert best.active_mask.any()
    found = moving_horizon(model, Belief(np.zeros(n), np.eye(n)), y, bounds=[[-0.02, 0.3]] * n)
    assert_allclose(found.x[-1], best.x[-n:], atol=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("dip", "learned"), [(1, 2), (8, 1)])
def test_what_the_lab_taught_outlasts_a_short_failure_but_not_a_long_one(
    tmp_path, estimator, dip, learned
):
    unknown = [{"name": "p", "value": 1, "estimate": {"initial_std": 0.5}}]
    sensor = equations(
        {}, {"lab": "3 * sqrt(u - p)"}, parameters=unknown, estimator={"type": estimator}
    )
    results = [LabResult(str(k), "lab", 3 * 3**0.5, k * S) for k in range(20)]
    _, rows = run(load(tmp_path, sensor), [[5]] * 20 + [[1.5]] * dip + [[5]] * 12, results)
    assert rows.quality[[20, -1]].tolist() == [2, 0]
    assert rows.values[-1, 0] == pytest.approx(learned, abs=0.02)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_state_on_its_bound_stays_there_with_no_readings(tmp_path, estimator):
    states = [{"name": "c", "initial_std": 0.1, "bounds": [0, 1]}]
    sensor = equations(
        {"c": "c"}, {"y": "c"}, group="next", states=states, estimator={"type": estimator}
    )
    _, rows = run(load(tmp_path, sensor), [[1, NAN]] * 3)
    assert_allclose([rows.values, rows.stds - 0.1], 0, atol=1e-12)
