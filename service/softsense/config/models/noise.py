"""A sensor's noise, from the signals' stds or from the full matrices under `noise`."""

from collections.abc import Sequence

import numpy as np

from softsense.config.document import Entry, Section
from softsense.config.models.matrices import Axis, read_matrix
from softsense.config.signals import Declarations, Declared
from softsense.estimation import ModelError
from softsense.estimation.core.arrays import Matrix, covariance

NOISE_KEYS = ("P0", "Q", "R", "S", "W", "N")
_MEANING = {
    "initial_std": "how far the first guess may be off, as a standard deviation",
    "std": "the standard deviation of one reading",
}


def read_noise(
    noise: Section, signals: Declarations, noises: Axis, *, continuous: bool
) -> dict[str, Matrix]:
    """P0, one of Q and W, one of R and N, and S if it is given. `noises` is what Q covers."""
    for intensity, sampled in (("W", "Q"), ("N", "R")):
        if intensity in noise and not continuous:
            noise[intensity].fail(f"is for continuous models. Give {sampled} in its place.")
        if intensity in noise and sampled in noise:
            noise[intensity].fail(f"and noise.{sampled} describe the same noise. Keep one.")
    states, measurements = signals["state"], signals["measurement"]
    readings = Axis.of("measurement", measurements)
    groups = [
        ("P0", "initial_std", states, Axis.of("state", states)),
        ("W" if "W" in noise else "Q", "process_std", states, noises),
        ("N" if "N" in noise else "R", "std", measurements, readings),
    ]
    matrices = {
        letter: _read_covariance(noise, letter, key, owners, axis)
        for letter, key, owners, axis in groups
    }
    if "S" in noise:
        matrices["S"] = read_matrix(noise["S"], noises, readings)
    _check_lab_is_independent(noise, matrices, measurements)
    return matrices


def read_reading_noise(root: Section, signals: Declarations, sample_time: float) -> Matrix:
    """R, for a model with no states of the user's. `sample_time` is in the model's time unit."""
    noise = root.section("noise", ("R", "N"))
    given = read_noise(noise, signals, Axis("state", []), continuous=True)
    letter = "N" if "N" in given else "R"
    try:
        R = covariance(letter, given[letter], len(given[letter]), definite=True)
    except ModelError as error:
        noise[letter].fail(error.problem)
    return R / sample_time if letter == "N" else R


def _read_covariance(
    noise: Section, letter: str, key: str, owners: Sequence[Declared], axis: Axis
) -> Matrix:
    if letter not in noise:
        return np.diag([_read_variance(owner, key) for owner in owners])
    for owner in owners:
        if key in owner.keys:
            owner.keys[key].fail(
                f"and noise.{letter} (line {noise[letter].line}) describe the same noise. Keep one."
            )
    return read_matrix(noise[letter], axis, axis)


def _read_variance(owner: Declared, key: str) -> float:
    if key == "process_std" and key not in owner.keys:
        return 0.0
    entry = owner.keys.need(key, _MEANING.get(key, ""))
    std = read_std(entry)
    if key == "std" and std * std == 0:
        entry.fail(
            "is 0, which would make R singular. No reading is exact: "
            "give a small value, such as the instrument's resolution."
        )
    return std * std


def read_std(entry: Entry) -> float:
    std = entry.number()
    if not 0 <= std <= 1e100:
        entry.fail(f"is {std:g}, but a standard deviation must be from 0 to 1e100.")
    return std


def _check_lab_is_independent(
    noise: Section, matrices: dict[str, Matrix], measurements: Sequence[Declared]
) -> None:
    for letter in ("R", "N", "S"):
        if letter not in noise:
            continue
        shared = matrices[letter]
        if letter != "S":
            shared = shared - np.diag(np.diag(shared))
        for column, declared in enumerate(measurements):
            if declared.signal.lab and shared[:, column].any():
                noise[letter].fail(
                    f"ties the lab measurement {declared.signal.name} to other noise, "
                    f"but a lab's noise is independent. Put 0 in column {column + 1}"
                    + ("." if letter == "S" else ", except on the diagonal.")
                )
