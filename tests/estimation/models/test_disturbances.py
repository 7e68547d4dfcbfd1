import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.oracle import random_model
from softsense.estimation import (
    Belief,
    LinearModel,
    add_disturbances,
    auto_disturbances,
    observability,
    offset_free,
    start_at_steady_state,
    start_from_measurements,
)

NAN, I2 = np.nan, np.eye(2)


def scalar(A, C=((1,),), B=((1,),)):
    return LinearModel(A=[[A]], B=B, C=C, Q=[[1]], R=np.eye(len(C)))


@pytest.mark.parametrize(
    ("model", "columns", "verdicts"),
    [
        (scalar(0.5), {"Cs": [[1]]}, (True, True, True)),
        (scalar(0.5), {}, (True, False, True)),
        (scalar(0.5), {"Bs": [[1, 0]], "Cs": [[0, 1]]}, (False, False, True)),
        (scalar(0.5, B=[[0]]), {"Cs": [[1]]}, (True, True, False)),
        (scalar(1), {"Cs": [[1]]}, (False, True, True)),
        (scalar(1), {"Bs": [[1e-15]]}, (True, True, True)),
        (scalar(1, C=[[1], [1]]), {"Cs": [[1], [0]]}, (True, False, False)),
    ],
)
def test_offset_free_conditions_and_the_augmented_model_agree(model, columns, verdicts):
    found = offset_free(model, **columns)
    assert (found.detectable, found.enough_disturbances, found.enough_inputs) == verdicts
    assert found.holds == all(verdicts)
    count = len(next(iter(columns.values()), [[]])[0])
    for ramps in ([], [0][:count]):
        augmented = add_disturbances(model, Q=np.eye(count + len(ramps)), ramps=ramps, **columns)
        assert observability(augmented.A, augmented.C).detectable == verdicts[0]


@pytest.mark.parametrize("seed", range(30))
def test_automatic_disturbances_are_detectable_and_leave_the_lab_unbiased(seed):
    rng = np.random.default_rng(seed)
    m, _, _ = random_model(rng, labs=1)
    if seed % 2:
        m.A[0] = np.eye(len(m.A))[0]  # an integrator
    model, p = LinearModel(**vars(m)), len(m.C)
    found = auto_disturbances(model, rng.uniform(0.1, 10, len(m.A)), unbiased=[p - 1])
    verdict = offset_free(model, Bs=found.Bs, Cs=found.Cs)
    assert (verdict.detectable, verdict.enough_disturbances) == (True, True)
    assert not found.Cs[-1].any()
    if np.abs(np.linalg.eigvals(m.A)).max() < 0.999:
        settled = m.C @ np.linalg.solve(np.eye(len(m.A)) - m.A, found.Bs) + found.Cs
        assert_allclose(settled, np.diag(np.sqrt(np.diag(m.R))), atol=1e-6)


def test_two_labs_for_one_thing_get_one_disturbance():
    assert auto_disturbances(scalar(0.5, C=[[1], [1]]), [1], unbiased=[0, 1]).Bs.shape == (1, 1)


def test_start_from_measurements_moves_only_what_they_tell():
    model = LinearModel(A=I2, C=[[2, 0], [2, 0]], D=[[1], [0]], Q=I2, R=np.diag([1, 4]))
    initial = Belief([0, 7], np.diag([1e-6, 1]))
    assert_allclose(start_from_measurements(model, initial, [11, 20], [1]).x, [6, 7])
    assert_allclose(
        start_from_measurements(model, initial, [NAN, 20], [1]).P, np.diag([1 + 1e-6, 1])
    )
    assert_allclose(start_from_measurements(model, initial, [NAN, NAN], [1]).x, [0, 7])


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize(
    ("A", "B", "y", "rest"),
    [
        ([[0.5, 0.1], [0, 0.9]], [[0], [1]], 99, [6, 30]),
        ([[1, -1], [0, 1]], [[0.01], [0]], 4, [4, 0.03]),  # a tank: the outflow is the inflow
        ([[0.5, 0.5], [0, 1]], [[0.5], [0]], 4, [4, 1]),  # a bias on the input explains the reading
        ([[0.5, 0.5], [0, 1]], [[0.5], [0]], NAN, [3, 0]),
        ([[1, 1], [0, 0.5]], [[0], [0.5]], 4, [4, 3]),  # no rest: the integrator is the one to move
    ],
)
def test_start_at_steady_state(A, B, y, rest, unit):
    a = np.array([[1], [unit]])
    model = LinearModel(A=a * A / a.T, B=a * B, C=[[1, 0]], Q=I2, R=[[1]])
    found = start_at_steady_state(model, Belief([0, 0], np.diag([1e4, unit**2])), [y], [3])
    assert_allclose(found.x / a[:, 0], rest, atol=1e-3)
