"""The dense oracle: every estimate as a conditional of one joint Gaussian, with no filter in it.

The random variables are x(0) and each sample's (w, v). Every state and reading is an affine
function of them, written out here as a matrix.
"""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def dense_oracle(model, x0, P0, u, y, lab=(), drive=None):
    """The last sample's beliefs; and by `state(k)` and `noise(k)`, any sample's given all readings.

    `model` may be a list, one for each sample. `lab` holds (sample, measurement, value, variance).
    `drive` has the inputs that act until the next sample, where those are not `u`.
    """
    models = model if isinstance(model, list) else [model] * len(y)
    drive = u if drive is None else drive
    n, q, p = len(x0), len(models[0].Q), len(models[0].C)
    joint = block_diag(P0, *(np.block([[m.Q, m.S], [m.S.T, m.R]]) for m in models))
    pick = np.eye(len(joint))

    means, maps = [np.array(x0, dtype=float)], [pick[:n]]
    rows, errors, variances = [], [], []
    for k, m in enumerate(models):
        at = n + k * (q + p)
        w, v = pick[at : at + q], pick[at + q : at + q + p]
        expected = m.C @ means[k] + m.D @ u[k] + m.f
        for i in np.flatnonzero(~np.isnan(y[k])):
            rows.append(m.C[i] @ maps[k] + v[i])
            errors.append(y[k][i] - expected[i])
            variances.append(0.0)
        for _, i, value, variance in (result for result in lab if result[0] == k):
            rows.append(m.C[i] @ maps[k])
            errors.append(value - expected[i])
            variances.append(variance)
        means.append(m.A @ means[k] + m.B @ drive[k] + m.d)
        maps.append(m.A @ maps[k] + m.G @ w)

    seen = np.array(rows).reshape(len(rows), len(joint))
    spread = seen @ joint @ seen.T + np.diag(variances)

    def given_readings(mean, matrix):
        cross = matrix @ joint @ seen.T
        gain = np.linalg.solve(spread, cross.T).T
        return mean + gain @ np.array(errors), matrix @ joint @ matrix.T - gain @ cross.T

    x, P = given_readings(means[-2], maps[-2])
    x_next, P_next = given_readings(means[-1], maps[-1])
    return SimpleNamespace(
        x=x,
        P=P,
        x_next=x_next,
        P_next=P_next,
        w=given_readings(np.zeros(q), w)[0],
        state=lambda k: given_readings(means[k], maps[k]),
        noise=lambda k: given_readings(np.zeros(q), pick[n + k * (q + p) :][:q]),
        log_likelihood=lambda: multivariate_normal(cov=spread).logpdf(errors),
    )


def signals(model, x, P, u):
    """The values and standard deviations of the states, measurements and outputs."""
    rows = np.vstack([np.eye(len(x)), model.C, model.H])
    offsets = np.concatenate([np.zeros(len(x)), model.D @ u + model.f, model.h])
    return rows @ x + offsets, np.sqrt(np.maximum(np.diag(rows @ P @ rows.T), 0))


def random_model(rng, *, labs=0, n=None):
    """Plain matrices, with or without each kind of correlation. The last `labs` rows are lab's."""
    n = n or int(rng.integers(1, 5))
    m, online, r = (int(size) for size in rng.integers(0, [3, 4, 3]))
    online = online if labs else max(online, 1)
    p, q = online + labs, int(rng.integers(1, n + 2))
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.02) / np.abs(np.linalg.eigvals(A)).max()

    root = rng.normal(size=(q + p, q + p + 2)) / 2
    noise = root @ root.T
    groups = np.arange(q + p)  # noises in different groups are independent
    groups[:q] = 0
    kind = rng.integers(4)
    if kind:
        groups[q : q + online] = [0, 0, q, 0][kind]
    if kind == 3 and online:
        groups[q] = q
    noise *= groups[:, None] == groups

    start = rng.normal(size=(n, n))
    return (
        SimpleNamespace(
            A=A,
            B=rng.normal(size=(n, m)),
            G=rng.normal(size=(n, q)),
            C=rng.normal(size=(p, n)),
            D=rng.normal(size=(p, m)),
            H=rng.normal(size=(r, n)),
            d=rng.normal(size=n),
            f=rng.normal(size=p),
            h=rng.normal(size=r),
            Q=noise[:q, :q],
            R=noise[q:, q:],
            S=noise[:q, q:],
        ),
        rng.normal(size=n),
        start @ start.T,
    )


def random_data(rng, model, count):
    """Inputs, and readings of which some are missing."""
    y = rng.normal(size=(count, len(model.C))) * 3
    y[rng.random(y.shape) < 0.3] = np.nan
    y[0, 0] = 1.0
    return rng.normal(size=(count, model.B.shape[1])), y
