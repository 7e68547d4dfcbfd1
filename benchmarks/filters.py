"""The Kalman filter's pass and its likelihood, beside statsmodels and FilterPy."""

import numpy as np
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from measuring import RandomPlant, fastest, race, summary, verdict
from softsense.estimation import Belief, LinearModel, kalman_filter, log_likelihood

# States, measurements, samples, and the target.
CASES = (4, 2, 20_000, 30), (12, 4, 10_000, 15), (50, 10, 2000, 3), (200, 20, 200, 3)


def by_filterpy(plant, y):
    (p, n), means, stds = plant.C.shape, [], []
    peer = KalmanFilter(n, p)
    peer.F, peer.Q, peer.x = plant.A, plant.Q, np.zeros(n)
    for row, is_read in zip(y, ~np.isnan(y), strict=True):
        if count := int(is_read.sum()):
            peer.dim_z = count
            peer.update(row[is_read], np.eye(count), plant.C[is_read])
        means.append(peer.x)
        stds.append(np.sqrt(peer.P.diagonal()))
        peer.predict()
    return np.array(means), np.array(stds)


def by_statsmodels(peer):
    found = peer.filter()
    return found.filtered_state.T, np.sqrt(found.filtered_state_cov.diagonal())


def compare(n, p, count, target):
    plant = RandomPlant(n, p)
    y = plant.simulate(count, missing=0.1)[1]
    model = LinearModel(A=plant.A, C=plant.C, Q=plant.Q, R=np.eye(p))
    prior = Belief(np.zeros(n), np.eye(n))
    usual, lean = plant.in_statsmodels(y), plant.in_statsmodels(y, tuned=True)
    univariate = plant.in_statsmodels(y, tuned=True, univariate=True)

    def ours():
        found = kalman_filter(model, prior, y)
        return found.x, found.x_std

    ours(), log_likelihood(model, prior, y)  # so that no round loads the compiled code
    passes = {
        "softsense": ours,
        "statsmodels": lambda: by_statsmodels(usual),
        "FilterPy": lambda: by_filterpy(plant, y),
        "lean": lambda: by_statsmodels(lean),
        "univariate": lambda: by_statsmodels(univariate),
    }
    likelihoods = {
        "softsense": lambda: log_likelihood(model, prior, y),
        "statsmodels": usual.loglike,
        "univariate": univariate.loglike,
    }
    tables = []
    for runners in (passes, likelihoods):
        micros = dict.fromkeys(runners, np.array([np.inf]))
        for threads in (1, 2) if n > 20 else (1,):  # of BLAS; each gets what suits it
            with threadpool_limits(threads):
                seconds, answers = race(runners)
            micros = {name: fastest(micros[name], 1e6 * seconds[name] / count) for name in runners}
            for answer in answers.values():
                assert_allclose(answers["softsense"], answer, rtol=1e-8, atol=1e-9)
        tables.append(micros)
    step, likelihood = tables
    tuned = fastest(step["lean"], step["univariate"])
    ratio = fastest(step["statsmodels"], step["FilterPy"]) / step["softsense"]
    peer = fastest(likelihood["statsmodels"], likelihood["univariate"])
    print(
        f"({n}, {p})  pass, us a sample: softsense {summary(step['softsense'])}, statsmodels "
        f"{summary(step['statsmodels'])}, FilterPy {summary(step['FilterPy'])}, "
        f"statsmodels tuned {summary(tuned)}\n    times as fast: {verdict(ratio, target)}; "
        f"as tuned: {summary(tuned / step['softsense'])}\n    likelihood, times as fast as "
        f"statsmodels at its best: {verdict(peer / likelihood['softsense'], 1)}"
    )
    if n == CASES[-1][0]:
        with threadpool_limits(1):
            seconds, _ = race({"BLAS": lambda: plant.A @ plant.A}, rounds=200)
        work = 3 * n**3 + 3.6 * p * n**2  # F P, half of that times F', C P, and the update
        print(
            f"    softsense does {summary(work / step['softsense'] / 1e3)} Gflop/s; "
            f"BLAS on one core, {summary(2 * n**3 / seconds['BLAS'] / 1e9)}"
        )


for case in CASES:
    compare(*case)
