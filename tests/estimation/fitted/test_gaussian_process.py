import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logit

from softsense.estimation.fitted import gaussian_process as gp
from softsense.estimation.fitted.trailing_mean import TrailingMean
from softsense.estimation.fitted.transforms import LOG, LOGIT, Transform, inverse
from softsense.offline.fitting.process_fit import Covariance, Process, ProcessFit

PRIOR = gp.Prior(
    np.array([0, 2]), np.array([0.5, 0.2]), np.array([0.7, 0.3]), 9.0,
    500.0, 0.8, 90.0, 0.3, 0.4, 0.1, 3.0, 0.002, 0.05,
)  # fmt: skip


def dense_covariance(p, X, t):
    z, same, apart = X[:, p.columns], X[:, -1:] == X[:, -1], abs(t - t[:, None])
    r = np.sqrt(
        3 * ((((z - z[:, None]) * p.relevance) ** 2).sum(axis=2) + p.grade_distance * ~same)
    )
    K = (p.curved * (1 + r) * np.exp(-r) + p.grade_offset * same) * np.exp(-apart / p.curved_time)
    K += z * p.linear @ z.T * np.exp(-apart / p.linear_time)
    return K + p.upset * np.exp(-apart / p.upset_time) + 1 + p.walk * np.minimum.outer(t, t)


def drawn(prior, count, seed, repeats=1):
    rng = np.random.default_rng(seed)
    X = np.tile(np.c_[rng.normal(size=(count, 3)), rng.integers(3, size=count)], (repeats, 1))
    t = np.r_[0, rng.integers(4, size=len(X) - 1).cumsum()].astype(float)
    K = dense_covariance(prior, X, t) + prior.noise * np.eye(len(X))
    return X, t, np.linalg.cholesky(K) @ rng.normal(size=len(X)), np.linalg.cholesky(K)


def one_by_one(prior, X, t, z):
    posterior, found = gp.Posterior.before_any(prior), []
    for x, age, value in zip(X, np.diff(t, prepend=0), z, strict=True):
        found.append(gp.predict(prior, posterior, x[None], np.array([age]))[:2, 0])
        posterior = gp.updated(prior, gp.aged(prior, posterior, age), x, value, prior.noise)
    return *np.transpose(found), posterior


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("curved", "repeats"), [(0.8, 1), (0.8, 3), (0.0, 1)])
def test_each_prediction_is_that_of_the_dense_gaussian(seed, curved, repeats):
    prior = PRIOR._replace(curved=curved)
    X, t, z, L = drawn(prior, 50, seed, repeats)
    means, variances, posterior = one_by_one(prior, X, t, z)
    assert_allclose(means, z - np.linalg.solve(L, z) * L.diagonal(), atol=1e-3)
    assert_allclose(variances + prior.noise, L.diagonal() ** 2, rtol=1e-3)
    assert len(posterior.centres) == (50 if curved else 3)


def test_full_memory_stays_its_size_and_near_the_dense_gaussian():
    X, t, z, L = drawn(PRIOR, 600, 0)
    means, variances, posterior = one_by_one(PRIOR, X, t, z)
    assert len(posterior.centres) == gp.MOST_CENTRES
    exact = np.linalg.solve(L, z) * L.diagonal()
    assert np.std((z - means - exact) / L.diagonal()) < 0.1
    assert_allclose(variances + PRIOR.noise, L.diagonal() ** 2, rtol=0.15)


def test_signs_give_the_likeliest_weights_that_have_them():
    prior = PRIOR._replace(curved=0.0, grade_offset=0.0)
    X, t, _, _ = drawn(prior, 30, 0)
    X[:, 2] += X[:, 0]
    free = one_by_one(prior, X, t, X[:, 0] - 2 * X[:, 2])[2]
    precision = np.linalg.inv(free.C[:2, :2] + np.diag(prior.linear))
    best = minimize(
        lambda w: (w - free.a[:2]) @ precision @ (w - free.a[:2]),
        [0, 0],
        bounds=[(None, None), (0, None)],
        tol=1e-12,
    )
    assert_allclose(gp.with_signs(prior, free, np.array([[0.0, 1]])).a[:2], best.x, atol=1e-6)


@pytest.mark.parametrize("is_curved", [[True, True], [False, True], [False, False]])
def test_fit_has_the_likelihood_of_the_process_that_runs_and_its_exact_gradient(is_curved):
    X, t, z, _ = drawn(PRIOR, 40, 0)
    process = Process(X[:, [0, 2]], t / 2, z, 0 * z, X[:, -1], np.array(is_curved))
    point = np.random.default_rng(0).normal(size=13) / 2

    def cost(point):
        return Covariance(process, point[:11]).cost(np.exp(point[11:]))

    prior = ProcessFit(point[:11], np.exp(point[11:]), 0).prior(process, [0, 2], 9.0, 2.0)
    K = dense_covariance(prior, X, t) + prior.noise * np.eye(40)
    assert cost(point) == pytest.approx((z @ np.linalg.solve(K, z) + np.linalg.slogdet(K)[1]) / 2)
    covariance = Covariance(process, point[:11])
    covariance.cost(np.exp(point[11:]))
    differences = [(cost(point + h) - cost(point - h)) / 2e-5 for h in 1e-5 * np.eye(13)]
    assert_allclose(covariance.gradient(), differences, atol=1e-5)


@pytest.mark.parametrize(("kind", "curve"), [(LOG, np.log), (LOGIT, lambda y: logit(y / 100))])
def test_transform_is_its_curve_inside_and_has_an_inverse_everywhere(kind, curve):
    values = np.linspace(5, 95, 50)
    transform, y = Transform.fitted(kind, values, 100.0), np.linspace(-50, 300, 99)
    assert_allclose(
        transform.forward(values),
        (curve(values) - curve(values).mean()) / curve(values).std(),
        atol=1e-12,
    )
    assert_allclose([inverse(transform, z) for z in transform.forward(y)], y, atol=1e-9)


@pytest.mark.parametrize(("window", "error"), [(2, 1e-12), (48, 1e-12), (49, 0.01), (500, 0.01)])
def test_trailing_mean_follows_the_true_one(window, error):
    X = np.sin(np.arange(1200)[:, None] / [70, 200])
    mean, padded = TrailingMean(window), np.vstack([np.tile(X[0], (window, 1)), X])
    memory = mean.start(X[0])
    for stop in range(7, 1200, 7):
        memory = mean.extended(memory, X[stop - 7 : stop])
        assert_allclose(mean.mean(memory), padded[stop : stop + window].mean(axis=0), atol=error)
