"""The filter's vector code at every width and padding, against the textbook's matrices."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from softsense.estimation import Belief, LinearModel, kalman_filter, log_likelihood

SHAPES = {
    "dense": lambda A: A,
    "diagonal": lambda A: np.diag(A[0]),
    "dead_time": lambda A: np.eye(len(A), k=-1) * 0.99 + A * (np.arange(len(A)) == 0)[:, None] / 9,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 3, 4, 5, 8, 9, 12, 13, 16, 17, 24, 31, 41])
def test_any_size_gives_the_textbook_filter(n, shape):
    rng, p = np.random.default_rng(n), 1 + n % 7
    A, B = SHAPES[shape](rng.normal(size=(n, n)) / np.sqrt(n)), rng.normal(size=(n, 2))
    C = rng.normal(size=(p, n)) * (rng.random((p, n)) < 0.6)
    R = np.diag(np.where(np.arange(p) == 1, 1e-5, 1.0))  # one is sharp
    y, u = rng.normal(size=(12, p)), rng.normal(size=(12, 2))
    y[rng.random(y.shape) < 0.2] = np.nan
    arguments = LinearModel(A=A, B=B, C=C, Q=np.eye(n), R=R), Belief(np.ones(n), np.eye(n)), y, u
    found, x, P, total = kalman_filter(*arguments), np.ones(n), np.eye(n), 0.0
    for k, is_read in enumerate(~np.isnan(y)):
        if is_read.any():
            c, r = C[is_read], R[np.ix_(is_read, is_read)]
            e, S = y[k, is_read] - c @ x, c @ P @ c.T + r
            K = np.linalg.solve(S, c @ P).T
            kept = np.eye(n) - K @ c
            x, P = x + K @ e, kept @ P @ kept.T + K @ r @ K.T
            total += multivariate_normal.logpdf(e, cov=S)
        assert_allclose(found.x[k], x, rtol=1e-8, atol=1e-9)
        assert_allclose(found.x_std[k], np.sqrt(P.diagonal()), rtol=1e-8)
        assert_allclose(found.y_std[k], np.sqrt((C @ P @ C.T).diagonal()), rtol=1e-7)
        x, P = A @ x + B @ u[k], A @ P @ A.T + np.eye(n)
    assert_allclose(found.predicted.P, P, rtol=1e-8, atol=1e-9)
    assert [found.log_likelihood, log_likelihood(*arguments)] == pytest.approx([total] * 2)


@pytest.mark.timeout(400)
@pytest.mark.slow
def test_processor_with_no_wide_instructions_gives_the_same(tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    test = f"{__file__}::test_any_size_gives_the_textbook_filter"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        test,
        "-k",
        "9- or 12- or 31-",
    ]
    assert subprocess.run(command, env=os.environ | plain, check=False).returncode == 0
