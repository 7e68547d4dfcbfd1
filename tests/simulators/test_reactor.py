import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import fsolve

from kit.reactor import compare, record
from kit.sensors import ROOT
from softsense.config.loader import load_sensor
from softsense_simulators.reactor import derivatives

CONFIG = load_sensor(ROOT / "plant_configs" / "reactor.yaml")
REST = fsolve(lambda x: derivatives(*x, 15), [0.3, 390], xtol=1e-13)


def jacobian():
    """By concentration, temperature, coolant, feed and catalyst."""
    point, steps = np.r_[REST, 15, 2, 1], 1e-6 * np.eye(5)
    return np.transpose(
        [np.subtract(derivatives(*point + h), derivatives(*point - h)) / 2e-6 for h in steps]
    )


def test_reactor_has_the_textbook_rest_point_and_dynamics():
    assert_allclose(REST, [0.26457, 393.952], rtol=2e-5)
    assert_allclose(expm(0.1 * jacobian()[:, :2]), [[0.18451, -0.008028], [73.4916, 1.33308]], 1e-4)


def test_sensor_file_is_the_reactor_linearised():
    block = np.diag([0, 0, 0, -1 / 3, 0])
    block[:2] = jacobian()
    sampled, states = expm(block / 60), [0, 1, 3, 4]
    assert_allclose(CONFIG.model.A, sampled[np.ix_(states, states)], rtol=1e-4, atol=1e-12)
    assert_allclose(CONFIG.model.B[:, 0], sampled[states, 2], rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_lab_brings_the_estimate_clearly_nearer_the_truth(tmp_path, seed):
    """The plant is nonlinear, and its catalyst is about 15 % more active than the model's."""
    figures = compare(CONFIG, tmp_path, *record(seed, 3600))
    assert figures["with the lab"] < figures["without the lab"] / 2
    assert figures["with the lab"] < figures["holding the last result"] / 2
    assert 0.9 < figures["inside the band"] < 0.99
