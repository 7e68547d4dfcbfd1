import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from statsmodels.stats.diagnostic import acorr_ljungbox

from kit.textbook import BUILDING_C, building
from softsense.estimation import (
    TransferFunction,
    consistency,
    controllability,
    controllability_gramian,
    observability,
    observability_gramian,
    realize,
    stability,
    time_constants,
)

SLOW = np.diag(np.exp(-1 / (60 * np.arange(1, 9))))
DIFFUSION = expm(0.2 * (np.eye(21, k=1) + np.eye(21, k=-1) - 2 * np.eye(21)))
DELAYED = realize(
    [TransferFunction(input=0, output=0, gain=2, time_constants=[500, 30], dead_time=40.5)],
    1, inputs=1, outputs=1,
)  # fmt: skip
BIASED = np.block([[DELAYED.A, DELAYED.B], [np.zeros(43), 1]])


@pytest.mark.parametrize(
    ("A", "C", "continuous", "rank", "detectable"),
    [
        ([[1, 0.1], [0, 1]], [[3, 0]], False, 2, True),
        ([[1, 1e-30], [0, 1]], [[1e-20, 0]], False, 2, True),
        ([[1, 0], [0, 1]], [[3, 0]], False, 1, False),
        ([[1, 0.1], [0, 1]], [[0, 0]], False, 0, False),
        (np.zeros((2, 2)), [[1, -1]], True, 1, False),
        ([[0, 1, 0], [0, 0, 1], [-1, -3, -3]], [[1, 2, 1]], True, 1, True),
        ([[0, 1, 0], [0, 0, 1], [0, 2, -1]], [[1, 0, 1]], True, 3, True),
        (building(), BUILDING_C, True, 3, True),
        (building(24), BUILDING_C, True, 2, True),
        (expm(building() / 3600), BUILDING_C, False, 3, True),
        (expm(building(24) / 3600), BUILDING_C, False, 2, True),
        (np.eye(2), [[1, 1]], False, 1, False),
        (SLOW, np.ones((1, 8)), False, 8, True),
        (block_diag(SLOW, 0.1, SLOW[:1, :1]), np.ones((1, 10)), False, 9, True),
        (np.diag([0.9, 0.5]), [[1e8, 1e-8]], False, 2, True),
        (np.eye(3), [[1, 1, 1e-17], [1, 0, 1], [0, 1, 1]], False, 3, True),
        (DIFFUSION, np.eye(21)[[10]], False, 11, True),
        (BIASED, np.c_[DELAYED.C, 0], False, 44, True),
        (block_diag(BIASED, 1), np.c_[DELAYED.C, 0, 1], False, 44, False),
        (block_diag([[0, 1], [-1, 0]], 0.5), [[0, 0, 1]], False, 1, False),
        (np.eye(1), np.zeros((0, 1)), False, 0, False),
    ],
)
def test_verdict_is_right_in_any_units(A, C, continuous, rank, detectable):
    rng, A, C = np.random.default_rng(0), np.array(A, float), np.array(C, float)
    for decades in (0, 3, 12, 12, 12):
        a, b = (10 ** rng.uniform(-decades, decades, (len(M), 1)) for M in (A, C))
        pace = 10 ** rng.uniform(-decades, decades) if continuous else 1
        scaled = pace * a * A / a.T, b * C / a.T
        seen = observability(*scaled, continuous=continuous)
        assert (seen.rank, seen.observable, seen.detectable) == (rank, rank == len(A), detectable)
        reached = controllability(*(M.T for M in scaled), continuous=continuous)
        assert (reached.rank, reached.stabilizable) == (rank, detectable)


@pytest.mark.parametrize("seed", range(60))
def test_hidden_part_is_found_behind_a_change_of_coordinates(seed):
    rng = np.random.default_rng(seed)
    seen, hidden, p = rng.integers(1, 7), rng.integers(0, 4), rng.integers(1, 3)
    modes = rng.choice([1, -1, 0.5, 0.9, 1.2], size=hidden)
    A = block_diag(rng.normal(size=(seen, seen)) / 2, np.diag(modes))
    A[seen:, :seen] = rng.normal(size=(hidden, seen))
    C = np.c_[rng.normal(size=(p, seen)), np.zeros((p, hidden))]
    turn = np.linalg.qr(rng.normal(size=A.shape)).Q
    unit = 10 ** rng.uniform(-9, 9, len(A))
    found = observability(unit[:, None] * (turn @ A @ turn.T) / unit, C @ turn.T / unit)
    assert found.rank == seen
    assert_allclose(np.sort(found.hidden_modes.real), np.sort(modes), atol=1e-7)
    assert found.detectable == (np.abs(modes) < 1).all()
    assert found.boundary_observable == (np.abs(modes) != 1).all()
    assert len(found.drifting_directions) == (np.abs(modes) >= 1).sum()
    for direction in found.hidden_directions / unit @ turn:
        assert_allclose(direction[:seen] / np.abs(direction).max(), 0, atol=1e-6)


def test_hidden_direction_is_named_in_the_users_units():
    assert_allclose(observability(np.eye(2), [[1, 1]]).drifting_directions, [[1, -1]])
    assert_allclose(observability(np.eye(2), [[1, 1000]]).hidden_directions, [[1, -0.001]])
    both = observability(np.zeros((2, 2)), [[1, -1]], continuous=True)
    assert_allclose(both.hidden_directions, [[1, 1]])
    outer = observability(building(24), BUILDING_C, continuous=True)
    assert_allclose(outer.hidden_directions, [[1, 0, -1]])


def test_sum_that_no_input_moves_is_named_with_its_mode():
    found = controllability(0.5 * np.eye(2), [[1], [2]])
    assert_allclose(found.unreached_directions, [[1, -0.5]])
    assert_allclose(found.unreached_modes, [0.5])


def test_stability_and_time_constants():
    found = stability(block_diag(0.5, [[0, 1], [-1, 0]]))
    assert not found.stable
    assert_allclose(found.boundary_modes, [1j, -1j])
    assert stability([[1 - 1e-8]]).stable
    assert stability([[-1e-9]], continuous=True).stable
    assert_allclose(time_constants([np.exp(-0.5), 0, 1, 2], 3), [6, 0, np.inf, np.inf])
    assert_allclose(time_constants([-0.25 + 3j]), [4])


@pytest.mark.parametrize("continuous", [False, True])
def test_gramians_agree_with_python_control_in_any_units(continuous):
    A, B = building() if continuous else expm(building()), np.array([[1.0], [0], [2]])
    solve, a = control.lyap if continuous else control.dlyap, np.array([[1e7], [1], [1e-7]])
    found = controllability_gramian(a * A / a.T, a * B, continuous=continuous)
    assert_allclose(found / a / a.T, solve(A, B @ B.T, method="scipy"))
    found = observability_gramian(A, BUILDING_C, continuous=continuous)
    assert_allclose(found, solve(A.T, BUILDING_C.T @ BUILDING_C, method="scipy"))


def test_consistency_tells_white_innovations_from_coloured_and_agrees_with_statsmodels():
    white = np.random.default_rng(0).normal(size=2001)
    e = np.c_[white[1:], white[1:] + white[:-1]]
    e[::7, 0] = np.nan
    found = consistency(e, lags=5)
    peer = acorr_ljungbox(e[~np.isnan(e[:, 0]), 0], lags=[5])
    assert found.whiteness[0] == pytest.approx(peer["lb_pvalue"].item())
    assert found.whiteness[1] < 1e-9
    assert found.autocorrelation[0, 1] == pytest.approx(0.5, abs=0.05)
    assert found.mean_nis > found.mean_nis_bounds[1]
    alone = consistency(e[:, :1])
    assert alone.mean_nis_bounds == pytest.approx(
        1 + 1.96 * (2 / 1714) ** 0.5 * np.array([-1, 1]), abs=2e-3
    )
    assert_allclose(alone.nis, e[:, 0] ** 2)
