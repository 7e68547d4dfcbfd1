"""The Kalman filter's pass and its likelihood, beside statsmodels and FilterPy."""

import numpy as np
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from measuring import RandomPlant, race, verdict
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
    least = []
    for runners in (passes, likelihoods):
        micros = dict.fromkeys(runners, np.inf)
        for threads in (1, 2) if n > 20 else (1,):  # of BLAS; each gets what suits it
            with threadpool_limits(threads):
                seconds, answers = race(runners, rounds=5)
            micros = {name: min(micros[name], 1e6 * seconds[name] / count) for name in runners}
            for answer in answers.values():
                assert_allclose(answers["softsense"], answer, rtol=1e-8, atol=1e-9)
        least.append(micros)
    step, likelihood = least
    tuned = min(step["lean"], step["univariate"])
    ratio = min(step["statsmodels"], step["FilterPy"]) / step["softsense"]
    peer = min(likelihood["statsmodels"], likelihood["univariate"])
    print(
        f"({n}, {p})  pass, us a sample: softsense {step['softsense']:.3g}, statsmodels "
        f"{step['statsmodels']:.3g}, FilterPy {step['FilterPy']:.3g}, statsmodels tuned {tuned:.3g}"
        f"\n    times as fast: {verdict(ratio, target)}; as tuned: {tuned / step['softsense']:.3g}"
        f"\n    likelihood: softsense {likelihood['softsense']:.3g}, statsmodels at its best "
        f"{peer:.3g}; times as fast: {verdict(peer / likelihood['softsense'], 1)}"
    )
    if n == CASES[-1][0]:
        with threadpool_limits(1):
            seconds, _ = race({"BLAS": lambda: plant.A @ plant.A}, rounds=200)
        work = 3 * n**3 + 3.6 * p * n**2  # F P, half of that times F', C P, and the update
        print(
            f"    softsense does {work / step['softsense'] / 1e3:.0f} Gflop/s; "
            f"BLAS on one core, {2 * n**3 / seconds['BLAS'] / 1e9:.0f}"
        )


for case in CASES:
    compare(*case)
