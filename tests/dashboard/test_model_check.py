import pytest

from kit.recordings import answer
from kit.sensors import walk


def test_route_gives_what_the_command_does_and_words(services, tmp_path):
    found = services.start(walk()).read("check")
    (printed,) = answer("check", tmp_path / "walk.yaml")["sensors"]
    assert {key: found[key] for key in printed} == printed
    # Two readings of variance 1 are one of 1/2, so P = P / (2 P + 1) + 1.
    assert found["P_predicted"] == [[pytest.approx((1 + 3**0.5) / 2)]]
    assert found["conclusions"][0] == "The measurements reveal every state of the model."
    assert {"label": "model", "text": "not stable: integrating"} in found["lines"]


def test_route_names_a_state_that_drifts_unseen(services):
    states = [{"name": name, "initial_std": 1, "process_std": 1} for name in ("x", "unseen")]
    model = {"type": "discrete", "A": [[1, 0], [0, 1]], "C": [[1, 0], [1, 0]]}
    found = services.start(walk(states=states, model=model)).read("check")
    assert found["detectable"] is False
    assert "cannot keep unseen from drifting" in found["conclusions"][0]
