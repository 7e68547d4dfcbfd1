import io
from pathlib import Path

import numpy as np
import pytest

from kit.fitted import with_lab_keys
from kit.recordings import answer, invoke
from kit.sensors import load, walk, write
from softsense.common.errors import InputError


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s | {"sample_time": "2s"}, "sample_time must be 1s"),
        (lambda s: s | {"inputs": s["inputs"][1:]}, "inputs lack heat"),
        (lambda s: with_lab_keys(s, name="other"), "must be those that were fitted"),
        (lambda s: s | {"outputs": [{"name": "z"}]}, "outputs cannot go with a fitted model"),
        (lambda s: s | {"estimator": {"type": "extended"}}, "has its own estimator"),
        (lambda s: s | {"fit": {"kep": "a"}}, "Did you mean keep"),
        (lambda s: s | {"model": {"type": "fitted", "data": "gone.npz"}}, "keep the two together"),
        (
            lambda _: walk(measurements=[{"name": "y", "std": 1, "time_std": 5}]),
            "is for the fitted",
        ),
    ],
)
def test_edit_that_the_fit_cannot_follow_is_named(blender_sensor, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, change(blender_sensor))


def with_arrays(content, **changes):
    arrays, buffer = dict(np.load(io.BytesIO(content))), io.BytesIO()
    np.savez_compressed(buffer, **arrays | changes)
    return buffer.getvalue()


def with_heading(content, old, new):
    text = np.load(io.BytesIO(content))["heading"].tobytes().replace(old, new)
    return with_arrays(content, heading=np.frombuffer(text, np.uint8))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-100], "is damaged"),
        (lambda content: content[:5000] + b"x" + content[5001:], "is damaged"),
        (lambda content: with_arrays(content, **{"0.0.a": np.zeros(3)}), "is damaged"),
        (lambda content: with_arrays(content, heading=np.array([{}], object)), "is damaged"),
        (lambda content: with_arrays(content, more=np.zeros(10**8, np.uint8)), "is damaged"),
        (lambda content: with_heading(content, b'"columns": [', b'"columns": [99, '), "is damaged"),
        (lambda content: with_heading(content, b'"format": 1', b'"format": 2'), "later release"),
    ],
)
def test_damaged_data_file_is_refused(blender_sensor, tmp_path, damage, message):
    (tmp_path / "data.npz").write_bytes(damage(Path(blender_sensor["model"]["data"]).read_bytes()))
    with pytest.raises(InputError, match=rf"model.data: .*data.npz .*{message}"):
        load(tmp_path, blender_sensor | {"model": {"type": "fitted", "data": "data.npz"}})


def test_order_of_the_inputs_does_not_matter(blender_sensor, tmp_path):
    history = Path(blender_sensor["model"]["data"]).with_name("history.csv")
    turned = blender_sensor | {
        "inputs": [{"name": "more", "formula": "1"}, *blender_sensor["inputs"][::-1]]
    }
    scores = [
        answer("backtest", write(tmp_path, each), history)["lab"]["lab"]["rmse"]
        for each in (blender_sensor, turned)
    ]
    assert scores[0] == scores[1]


def test_check_finds_nothing_amiss_in_a_fitted_sensor_of_either_type(blender_sensor, tmp_path):
    earlier = Path(__file__).parents[2] / "promises" / "release_1" / "column.yaml"
    for path in (write(tmp_path, blender_sensor), earlier):
        result = invoke("check", path)
        assert (
            result.exit_code,
            "not stable" in result.stdout,
            "not detectable" in result.stdout,
        ) == (0, False, False)
    (found,) = answer("check", tmp_path / "blender.yaml")["sensors"]
    assert (found["stable"], found["detectable"], found["warnings"]) == (True, True, [])


@pytest.mark.slow
def test_tune_takes_the_data_file_along(blender_sensor, tmp_path):
    folder = Path(blender_sensor["model"]["data"]).parent
    answer(
        "tune",
        folder / "blender.yaml",
        folder / "history.csv",
        "--until",
        200,
        "--out",
        tmp_path / "tuned.yaml",
    )
    assert (
        answer("backtest", tmp_path / "tuned.yaml", folder / "history.csv")["lab"]["lab"]["rmse"]
        < 0.1
    )
