"""The usual data-driven soft sensors, each run as it would be at a plant.

A rival predicts each result from the readings in its row, and from the results reported by then.
Its settings and the gain of its bias update are those that did best on the earlier half.
"""

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.ensemble import ExtraTreesRegressor

FIRST = 10  # results, before which nothing is predicted
COMPONENTS, REFITS, GAINS = 8, 40, (0, 0.05, 0.15, 0.3, 0.6, 1)


def weighted_pls(X, y, weights, x):
    """The predictions at x with 1 to COMPONENTS latent variables, by NIPALS."""
    weights = weights / weights.sum()
    found, centre = [weights @ y], weights @ X
    X, y, x = X - centre, y - found[0], x - centre
    for _ in range(COMPONENTS):
        w = X.T @ (weights * y)
        t = X @ (w := w / (np.linalg.norm(w) + 1e-300))
        size = weights @ t**2 + 1e-12
        p, q, score = X.T @ (weights * t) / size, weights @ (t * y) / size, x @ w
        found.append(found[-1] + q * score)
        X, y, x = X - np.outer(t, p), y - q * t, x - score * p
    return found[1:]


def moving_window(X, y, x):
    windows = (slice(-length, None) for length in (30, 100, 300, 1000))
    return np.ravel([weighted_pls(X[w], y[w], np.ones(len(y[w])), x) for w in windows])


def locally_weighted(X, y, x):
    distances = np.linalg.norm(X - x, axis=1)
    distances = (distances - distances.min()) / (distances.std() + 1e-12)
    return np.ravel([weighted_pls(X, y, np.exp(-distances / s), x) for s in (0.25, 0.5, 1, 2, 8)])


def each_time(method):
    def predict(X, y, known):
        return [method(X[:n], y[:n], x) for x, n in zip(X[-len(known) :], known, strict=True)]

    return predict


def refitted(*models):
    def predict(X, y, known):
        parts = np.array_split(np.arange(len(known)), REFITS)
        return np.vstack([fitted_on(X, y, known[j[0]], j - len(known)) for j in parts if len(j)])

    def fitted_on(X, y, n, rows):
        return np.transpose([model.fit(X[:n], y[:n]).predict(X[rows]) for model in models])

    return predict


TREES = {"n_jobs": 1, "random_state": 0}
RIVALS = {
    "moving-window PLS": each_time(moving_window),
    "locally weighted PLS": each_time(locally_weighted),
    "LightGBM": refitted(
        *(
            LGBMRegressor(
                num_leaves=leaves,
                min_child_samples=5,
                learning_rate=0.05,
                colsample_bytree=0.5,
                verbose=-1,
                **TREES,
            )
            for leaves in (4, 15)
        )
    ),
    "extra trees": refitted(
        *(ExtraTreesRegressor(60, min_samples_leaf=n, max_features=0.5, **TREES) for n in (1, 5))
    ),
}


def with_bias(predictions, y, known, gain):
    """`known` is how many of these results have been reported when each is predicted."""
    biases = [np.zeros(predictions.shape[1])]
    for error in y[:, None] - predictions:
        biases.append(biases[-1] + gain * (error - biases[-1]))
    return predictions + np.array(biases)[known]


def errors_of(readings, y, rows, delay):
    """Each rival's RMSE on the later half of the results y, which were drawn at these rows."""
    known, half = np.searchsorted(rows, rows - delay, "right"), len(y) // 2
    low, middle, high = np.nanquantile(readings[:half], [0.05, 0.5, 0.95], axis=0)
    X = np.nan_to_num((readings - middle) / np.where(high > low, (high - low) / 3.3, np.inf))
    first = int(np.searchsorted(known, FIRST))
    chosen_on, scored = slice(max(half // 2 - first, 0), half - first), slice(half - first, None)
    found = {"hold last": np.sqrt(np.mean((y - y[known - 1])[half:] ** 2))}
    for name, predict in RIVALS.items():
        plain = np.array(predict(X.clip(-5, 5), y, known[first:]))
        later = y[first:], (known[first:] - first).clip(0)
        squares = (np.hstack([with_bias(plain, *later, g) for g in GAINS]) - later[0][:, None]) ** 2
        found[name] = np.sqrt(squares[scored, squares[chosen_on].mean(axis=0).argmin()].mean())
    return found
