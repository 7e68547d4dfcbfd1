import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kit.recordings import answer, delay, lag
from kit.sensors import START_US, load, write
from kit.services import eventually
from softsense.common.errors import InputError
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult
from softsense.sensor.views import forecast_signals, revised_history

TERMS = [
    {"from": "a", "weight": 1, "initial_std": 0.5, "process_std": 0.01},
    {"from": "a", "weight": -2, "time_constants": [3, 8], "dead_time": 4},
    {"from": "b", "initial_std": 2, "time_constants": 5, "dead_time": 1.25},
]
SHARED = {"q_from_a_1": [0.3], "q_from_a_2": [-0.4, 0.2]}
COUNT = 600


def sensor(model=(), **changes):
    bias = {"acts_on": "q", "initial_std": 1, "process_std": 0.1}
    return {
        "name": "blend",
        "sample_time": "1s",
        "inputs": [{"name": "a", "nominal": 10}, {"name": "b"}],
        "measurements": [{"name": "q", "lab": True, "std": 0.3, "nominal": 50}],
        "disturbances": [bias | {"name": "bias"}, bias | {"name": "upset", "time_constant": 20}],
        "model": {"type": "regression", "terms": TERMS, "shared_doubt": SHARED, "drift_time": 900}
        | dict(model),
    } | changes


def rows_of(u):
    """The measurement's row at each sample."""
    a, b = u[:, 0] - 10, u[:, 1]
    late = 0.75 * delay(b, 1) + 0.25 * delay(b, 2)
    return np.c_[a, lag(lag(delay(a, 4), 3), 8), lag(late, 5), np.ones((len(u), 2))]


def oracle(u, results, k):
    """The state at k, by conditioning one joint Gaussian on the results."""
    root = np.array([[0.3, 0], [-0.4, 0.2], [0, 0], [0, 0], [0, 0]])
    P0 = np.diag([0.25, 0, 4, 1, 1]) + root @ root.T
    Q = np.diag([1e-4, 0, 0, 0.01, 0.01])
    Q[:3, :3] += P0[:3, :3] / 900
    kept, x0, C = np.exp(-1 / 20), np.array([1, -2, 0, 0, 0]), rows_of(u)

    def between(i, j):
        first = min(i, j)
        both = P0 + first * Q
        both[4, 4] = kept ** (i + j) + 0.01 * kept ** abs(i - j) * (1 - kept ** (2 * first)) / (
            1 - kept**2
        )
        return both

    S = np.array([[C[i] @ between(i, j) @ C[j] for j, _ in results] for i, _ in results])
    cross = np.array([between(k, j) @ C[j] for j, _ in results]).T
    gain = cross @ np.linalg.inv(S + 0.09 * np.eye(len(S)))
    x = x0 + gain @ [value - 50 - C[j] @ x0 for j, value in results]
    P = between(k, k) - gain @ cross.T
    return np.r_[x, 50 + C[k] @ x], np.sqrt(np.r_[P.diagonal(), C[k] @ P @ C[k]])


@pytest.fixture
def history():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(COUNT, 2)) + np.array([10, 0])
    return u, [(int(j), 50 + rng.normal()) for j in rng.integers(COUNT, size=25)]


def run(config, u, results, pieces=1):
    found = SoftSensor(config)
    for rows in np.array_split(np.arange(len(u)), pieces):
        found, _ = found.with_samples(START_US + rows * 10**6, u[rows])
    for number, (j, value) in enumerate(results):
        found, _ = found.with_result(LabResult(str(number), "q", value, START_US + j * 10**6))
    return found


@pytest.mark.parametrize("numerics", ["standard", "square_root"])
def test_late_results_adapt_the_weights_as_the_oracle_says(tmp_path, history, numerics):
    u, results = history
    config = load(tmp_path, sensor(estimator={"numerics": numerics}))
    found = run(config, u, results)
    estimate = found.estimate()
    assert_allclose([estimate.values, estimate.stds], oracle(u, results, COUNT - 1), atol=1e-9)
    assert_array_equal(run(config, u, results[::-1], 77).estimate().values, estimate.values)

    smoothed = revised_history(found, 0, 2**62, COUNT, smoothed=True)
    assert_allclose([smoothed.values[300], smoothed.stds[300]], oracle(u, results, 300), atol=1e-8)
    planned = np.vstack([u, np.tile([12, u[-1, 1]], (9, 1))])
    ahead = forecast_signals(found, 9, {"a": [12]})
    assert_allclose([ahead[0][-1], ahead[1][-1]], oracle(planned, results, COUNT + 8), atol=1e-9)


def test_predictive_form_holds_the_inputs_for_a_sample(tmp_path, history):
    u, results = history
    estimate = run(load(tmp_path, sensor(estimator={"form": "predictive"})), u, results).estimate()
    want = oracle(np.vstack([u, u[-1]]), results, COUNT)
    assert_allclose([estimate.values, estimate.stds], want, atol=1e-9)


@pytest.mark.parametrize("gap", [620, 5000])
def test_outage_is_crossed_with_the_inputs_held(tmp_path, history, gap):
    u, results = history
    found = run(load(tmp_path, sensor(estimator={"window": COUNT})), u, results)
    found, _ = found.with_samples(np.array([START_US + (COUNT + gap) * 10**6]), u[:1])
    want = oracle(np.vstack([u, np.tile(u[-1], (gap, 1)), u[:1]]), results, COUNT + gap)
    assert_allclose([found.estimate().values, found.estimate().stds], want, atol=1e-9)


def test_service_goes_on_after_a_restart_and_serves_the_present_row(services, history):
    u, _ = history
    described = sensor(estimator={"window": 100})
    samples = {k: {"a": a, "b": b} for k, (a, b) in enumerate(u.tolist())}
    api = services.start(described)
    api.push(samples)
    assert api.lab(590, 51, measurement="q").status_code == 201
    api = services.start(described)
    found = eventually(lambda: api.get("estimate").json().get("signals"))["q"]["value"]
    assert found == pytest.approx(oracle(u, [(590, 51)], COUNT - 1)[0][-1])
    assert_allclose(api.read("model")["C"], rows_of(u)[-1:])


def test_check_passes_it_and_analyses_the_biases(tmp_path):
    (found,) = answer("check", write(tmp_path, sensor()))["sensors"]
    assert (found["states"], found["weights"], found["warnings"]) == (["bias", "upset"], 3, [])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (sensor(disturbances=None), "needs a bias"),
        (sensor(disturbances="auto"), "cannot be auto"),
        (
            sensor(disturbances=[{"name": "d", "acts_on": "a", "initial_std": 1}]),
            "on a measurement",
        ),
        (sensor(estimator={"type": "unscented"}), "a regression cannot have"),
        (sensor({"terms": [{"from": "c", "weight": 1}]}), "'c', which is not an input"),
        (sensor({"terms": [{"from": "a", "weight": 1, "dead_time": 1e9}]}), "from 0 to 5,000"),
        (sensor({"terms": TERMS[:1]}), r"shared_doubt\.q_from_a_2 is not a known key"),
    ],
)
def test_fault_is_named(tmp_path, changed, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, changed)
