import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kit.engine import S, belief, fed, reasons, result, scalar_filter
from kit.sensors import load, walk
from softsense.common.errors import InputError
from softsense.sensor.engine import SoftSensor

ESTIMATORS = [
    {},
    {"numerics": "square_root"},
    {"type": "extended"},
    {"type": "unscented"},
    {"type": "moving_horizon", "horizon": 3},
]


def gated(folder, y=(), **changes):
    online = {"name": "y", "std": 1, "gate": 4} | dict(y)
    lab = {"name": "lab", "std": 1, "lab": True, "gate": 4}
    return SoftSensor(load(folder, walk(measurements=[online, lab], **changes)))


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("spike", [50, -1e300])
def test_spike_is_set_aside_as_if_it_were_missing(tmp_path, estimator, spike):
    sensor = fed(gated(tmp_path, estimator=estimator), {0: 1, 1: 2, 2: spike})
    assert reasons(sensor) == {("set_aside", "y")}
    sensor = fed(sensor, {3: 3})
    assert belief(sensor) == pytest.approx(scalar_filter({0: [1], 1: [2], 3: [3]}, 4))
    assert (reasons(sensor), sensor.health()[0].set_aside) == (set(), 1)


@pytest.mark.parametrize("patience", [1, 3, 7])
def test_real_step_is_taken_once_patience_ends(tmp_path, patience):
    readings = {k: 0 if k < 5 else 100 for k in range(30)}
    sensor = gated(tmp_path, {"gate_patience": patience})
    sensor, rows = sensor.with_samples(np.arange(30) * S, np.array([[*readings.values()]], float).T)
    taken = {k: [y] for k, y in readings.items() if not 5 <= k < 5 + patience}
    assert rows.values[:, 0] == pytest.approx([scalar_filter(taken, k + 1)[0] for k in range(30)])
    assert rows.quality[[4, 5, 5 + patience, 29]].tolist() == [0, 1, 1, 0]


def test_unlike_spikes_in_a_row_are_no_step(tmp_path):
    sensor = fed(gated(tmp_path), {0: 1} | {k: 90 * (-1) ** k for k in range(1, 12)})
    assert belief(sensor) == pytest.approx(scalar_filter({0: [1]}, 12))


def test_mistyped_result_is_set_aside_until_a_person_overrules_the_gate(tmp_path):
    typo, sensor = result(1, 70), fed(gated(tmp_path), {0: 1, 1: 2, 2: 3})
    online = {0: [1], 1: [2], 2: [3]}
    sensor, _ = sensor.with_result(typo)
    assert (sensor.status(typo, "counts"), reasons(sensor)) == ("set_aside", {("set_aside", "lab")})
    assert belief(sensor) == pytest.approx(scalar_filter(online, 3))
    sensor, _ = sensor.with_result(forced := replace(typo, overrule_gate=True), instead_of=typo)
    assert sensor.status(forced, "counts") == "applied"
    # The reading after it is now the one that is far off.
    assert belief(sensor) == pytest.approx(scalar_filter({0: [1], 1: [2, 70]}, 3))


def test_outcome_is_the_same_in_any_order_of_arrival_and_any_blocks(tmp_path):
    rng, start = np.random.default_rng(0), gated(tmp_path)
    y = np.cumsum(rng.normal(size=600)) + 40 * (np.arange(600) > 254)
    y[[20, 255, 256, 400]] += [30, -500, 300, 25]
    offsets = {100: 0, 250: 60, 256: 0, 500: -80}
    results = [result(k, y[k - 3] + offset) for k, offset in offsets.items()]
    live = SoftSensor(start.config, results)
    for k, reading in enumerate(y):
        live = fed(live, {k: reading})
    assert {results[1].id, results[3].id} <= live.verdicts.keys()
    whole = fed(start, dict(enumerate(y)))
    for order in itertools.permutations(results):
        late = whole
        for each in order:
            late, _ = late.with_result(each)
        assert_array_equal(late.estimate().values, live.estimate().values)
        assert (late.verdicts, late.health()) == (live.verdicts, live.health())


@pytest.mark.parametrize(
    ("keys", "advice"), [({"gate": 0.1}, "gate"), ({"gate": None, "gate_patience": 2}, "Add gate")]
)
def test_unfit_gate_is_named(tmp_path, keys, advice):
    with pytest.raises(InputError, match=advice):
        gated(tmp_path, keys)
