"""What a random walk's estimate must be, given its lab results."""

from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from kit.oracle import dense_oracle
from kit.sensors import at, walk
from kit.services import eventually

ONE, ZERO = np.ones((1, 1)), np.zeros((1, 1))
WALK = SimpleNamespace(A=ONE, B=ZERO, G=ONE, C=ONE, D=ZERO, Q=ONE, R=ONE, S=ZERO, d=0, f=0)


def lab_only(lab=(), **changes):
    """Only the lab sees it. With no result, its estimate at sample k is 0, of variance k + 1."""
    own = {
        "measurements": [{"name": "lab", "std": 1, "lab": True} | dict(lab)],
        "model": {"type": "discrete", "A": [[1]], "C": [[1]]},
        "estimator": {"stale_after": "1h"},
    }
    return walk(**own | changes)


def start_at_9(services, *sensors, **options):
    """With samples 0 to 9. Pushing them again after a restart changes nothing."""
    api = services.start(*sensors, **options)
    assert api.push({second: {} for second in range(10)}).is_success
    return api


def x_of(estimate):
    return estimate["signals"]["x"]["value"], estimate["signals"]["x"]["std"]


def oracle_x(latest, results):
    """The value and its deviation. `results` holds (sample, value)."""
    nothing = np.full((latest + 1, 1), np.nan)
    lab = [(sample, 0, value, 1.0) for sample, value in results]
    found = dense_oracle(WALK, [0], ONE, np.zeros_like(nothing), nothing, lab)
    return pytest.approx((found.x[0], found.P[0, 0] ** 0.5), rel=1e-9)


def seconds_of(text):
    return datetime.fromisoformat(text).timestamp()


def counting(api):
    """Each result that is not withdrawn, as its second and its value."""
    results = [r for r in api.read("lab-results") if r["status"] != "withdrawn"]
    return sorted((seconds_of(r["sampled_at"]) - seconds_of(at(0)), r["value"]) for r in results)


def problems(api, code=None):
    return [p["message"] for p in api.status()["problems"] if code in (None, p["code"])]


def await_problem(api, code, words):
    return eventually(lambda: [text for text in problems(api, code) if words in text])[0]
