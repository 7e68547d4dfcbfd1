"""The check of the tags, against the conditional Gaussian written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from softsense.estimation.fitted import input_check as ic
from softsense.estimation.fitted import tag_state as ts
from softsense.estimation.fitted.checked_inputs import _linger

N, RUNNING = 8, np.zeros(0, np.bool_)


@pytest.fixture
def covariance():
    loadings = np.random.default_rng(0).normal(size=(N, 3))
    return (loadings @ loadings.T + 0.02 * np.eye(N)) / 3


def started(covariance, interval=1e9):
    """A check, its state and its moments. By default it learns nothing."""
    check = ts.Check(
        np.full(N, 4.0), np.full(N, 8.0), np.zeros(N), np.ones(N, np.bool_), covariance, interval
    )
    return check, *ts.first_state(check, np.zeros(N), np.ones(N))


def checked(covariance, Z, interval=1e9):
    """Returns what it found, and its covariance."""
    check, state, moments = started(covariance, interval)
    return ic.run(check, state, moments, Z, RUNNING), moments[0]


def healthy(covariance, count):
    return np.random.default_rng(1).multivariate_normal(np.zeros(N), covariance, count)


def conditional(covariance, z, out):
    rest = np.setdiff1d(range(N), out)
    gain = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, out)]).T
    left = covariance[np.ix_(out, out)] - gain @ covariance[np.ix_(rest, out)]
    return gain @ z[rest], np.sqrt(left.diagonal())


def test_residual_is_the_reading_less_its_conditional_mean(covariance):
    (z,) = Z = healthy(covariance, 1)
    mean, std = np.hstack([conditional(covariance, z, [i]) for i in range(N)])
    assert_allclose(checked(covariance, Z)[0][ic.RESIDUAL, 0], (z - mean) / std, atol=0.02)


@pytest.mark.parametrize("out", [[0], [2, 5], [1, 3, 4, 6, 7]], ids=str)
@pytest.mark.parametrize("wrong", [np.nan, 50])
def test_lost_or_failed_tags_get_their_conditional_means(covariance, out, wrong):
    out, Z = out if np.isnan(wrong) else out[:2], healthy(covariance, 5)
    Z[3:, out] += wrong
    found = checked(covariance, Z)[0][:, -1]
    assert np.flatnonzero(found[ic.VERDICTS] >= ts.LOST).tolist() == out
    assert_allclose(
        found[[ic.USED, ic.STD]][:, out], conditional(covariance, Z[-1], out), atol=0.01
    )


@pytest.mark.parametrize(("later", "has_returned"), [(0, True), (10, False), (-10, False)])
def test_tag_that_undoes_an_accepted_shift_is_told_from_one_that_fails(
    covariance, later, has_returned
):
    (check, state, moments), Z = started(covariance), healthy(covariance, 15)
    Z[:, 2] += np.repeat([0, 5, later], 5)
    ic.run(check, state, moments, Z[:10], RUNNING)
    ts.accept(state, moments, state[ts.VERDICT] == ts.SUSPECT, may_return=False)
    assert ic.run(check, state, moments, Z[10:], RUNNING)[ic.VERDICTS, -1, 2] == ts.SUSPECT
    assert ts.has_returned(state).tolist() == [i == 2 and has_returned for i in range(N)]


def test_healthy_tags_are_seldom_accused(covariance):
    verdicts = checked(covariance, healthy(covariance, 20_000), 50.0)[0][ic.VERDICTS]
    assert (verdicts >= ts.SUSPECT).any(axis=1).mean() < 0.003  # 8 tags at 4 deviations: 0.0005


def test_covariance_stays_one_while_most_samples_are_missing(covariance):
    Z = healthy(covariance, 30_000)
    Z[np.arange(len(Z)) % 3000 > 10] = np.nan
    found, learned = checked(covariance, Z, 2.0)
    assert_array_equal(learned, learned.T)
    assert np.linalg.eigvalsh(learned).min() > 0
    assert np.isfinite(found[[ic.USED, ic.STD]]).all()


def test_doubt_that_lingers_stays_within_the_error_however_often_a_tag_comes_back():
    out = np.zeros((5, 200, 1))  # every other value is a replacement, 0 +- 1; the readings are 3
    out[1, 1::2], out[2, ::2], out[4, ::2] = 3, 1, ts.LOST
    _linger(np.array([0.95]), np.zeros((3, 1)), out)
    assert 1 < out[2].max() <= 3
