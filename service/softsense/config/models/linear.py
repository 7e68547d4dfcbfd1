"""The `discrete` and `continuous` model types."""

import numpy as np

from softsense.config.document import Section
from softsense.config.models.built import BuiltModel
from softsense.config.models.matrices import Axis, read_matrix, read_rows, read_vector
from softsense.config.models.noise import NOISE_KEYS, read_noise
from softsense.config.signals import Declarations, read_initial
from softsense.estimation import Belief, LinearModel, ModelError, discretize
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.models.discretization import hold

_KEYS = ("type", "time_unit", "A", "B", "C", "D", "G", "H", "d", "f", "h")


def read_linear_model(
    root: Section, signals: Declarations, sample_time: float | None
) -> BuiltModel:
    """`sample_time` is in the model's time unit, or None if the model is discrete."""
    keys = root["model"].section(_KEYS)
    root.need("states", "a list with one entry for each row of model.A")
    if not signals["state"]:
        root["states"].fail("is empty. Add one entry for each row of model.A.")
    noise = root.section("noise", NOISE_KEYS)
    noises = _noise_axis(keys, noise, signals)
    given = _read_matrices(keys, signals, noises)
    given |= read_noise(noise, signals, noises, continuous=sample_time is not None)
    P0 = given.pop("P0")
    x0 = [read_initial(declared) for declared in signals["state"]]
    states = tuple(declared.signal for declared in signals["state"])
    try:
        if sample_time is None:
            return BuiltModel(LinearModel(**given), states, Belief(x0, P0), np.eye(len(states)))
        model = discretize(sample_time, **given)
        return BuiltModel(model, states, Belief(x0, P0), hold(given["A"], sample_time)[1])
    except ModelError as error:
        letter = "P0" if error.matrix == "P" else error.matrix
        for section in (keys, noise):
            if letter in section:
                section[letter].fail(error.problem)
        raise


def _noise_axis(keys: Section, noise: Section, signals: Declarations) -> Axis:
    if "G" not in keys:
        return Axis.of("state", signals["state"])
    if "Q" not in noise and "W" not in noise:
        keys["G"].fail(
            "needs noise.Q, the covariance of the noise that it lets in. "
            "Add that, or remove G and give each state a process_std."
        )
    rows = read_rows(keys["G"])
    width = len(rows[0][1]) if rows else 0
    return Axis("process noise", [f"column {column + 1} of model.G" for column in range(width)])


def _read_matrices(keys: Section, signals: Declarations, noises: Axis) -> dict[str, Matrix]:
    x, u = Axis.of("state", signals["state"]), Axis.of("input", signals["input"])
    y, z = Axis.of("measurement", signals["measurement"]), Axis.of("output", signals["output"])
    keys.need("A", "one row and one column for each state")
    if y.names:
        keys.need("C", "one row for each measurement, one column for each state")
    if z.names:
        keys.need("H", "one row for each output, one column for each state")
    given: dict[str, Matrix] = {"B": np.zeros((len(x), len(u))), "C": np.zeros((0, len(x)))}
    shapes = {"A": (x, x), "B": (x, u), "C": (y, x), "D": (y, u), "G": (x, noises), "H": (z, x)}
    for letter, (rows, columns) in shapes.items():
        if letter in keys:
            given[letter] = read_matrix(keys[letter], rows, columns)
    for letter, axis in {"d": x, "f": y, "h": z}.items():
        if letter in keys:
            given[letter] = read_vector(keys[letter], axis)
    return given
