"""The `discrete` and `continuous` model types."""

from collections.abc import Sequence

import numpy as np

from softsense.config.document import Entry, Section
from softsense.config.matrices import Axis, read_matrix, read_rows, read_vector
from softsense.config.noise import NOISE_KEYS, read_noise
from softsense.config.signals import Declarations, Declared
from softsense.config.times import HOUR, MINUTE, SECOND
from softsense.estimation import Belief, LinearModel, ModelError, discretize
from softsense.estimation.arrays import Matrix, Vector

_TIME_UNITS = {"s": SECOND, "min": MINUTE, "h": HOUR}
_KEYS = ("type", "A", "B", "C", "D", "G", "H", "d", "f", "h")


def read_linear_model(
    root: Section, signals: Declarations, sample_time: int, *, continuous: bool
) -> tuple[LinearModel, Belief]:
    """The discrete model in absolute values, and the belief at the first sample."""
    keys = root["model"].section((*_KEYS, "time_unit"))
    if "time_unit" in keys and not continuous:
        keys["time_unit"].fail("is for continuous models. Remove it, or use type: continuous.")
    root.need("states", "a list with one entry for each row of model.A")
    if not signals["state"]:
        root["states"].fail("is empty. Add one entry for each row of model.A.")
    noise = root.section("noise", NOISE_KEYS)
    noises = _noise_axis(keys, noise, signals)
    given = _read_matrices(keys, signals, noises)
    given |= read_noise(noise, signals, noises, continuous=continuous)
    P0 = given.pop("P0")
    x0 = [s.keys.read("initial", Entry.number, s.signal.nominal) for s in signals["state"]]
    try:
        if continuous:
            model = discretize(sample_time / read_time_unit(keys), **given)
        else:
            model = LinearModel(**given)
        return _in_absolute_values(model, signals), Belief(x0, P0)
    except ModelError as error:
        letter = "P0" if error.matrix == "P" else error.matrix
        for section in (keys, noise):
            if letter in section:
                section[letter].fail(error.problem)
        root["model"].fail(f"overflows: {error} Check the sizes of its numbers and the nominals.")


def read_time_unit(model: Section) -> int:
    return _TIME_UNITS[model.read("time_unit", lambda entry: entry.choice(list(_TIME_UNITS)), "s")]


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
    keys.need("C", "one row for each measurement, one column for each state")
    if z.names:
        keys.need("H", "one row for each output, one column for each state")
    given: dict[str, Matrix] = {"B": np.zeros((len(x), len(u)))}
    shapes = {"A": (x, x), "B": (x, u), "C": (y, x), "D": (y, u), "G": (x, noises), "H": (z, x)}
    for letter, (rows, columns) in shapes.items():
        if letter in keys:
            given[letter] = read_matrix(keys[letter], rows, columns)
    for letter, axis in {"d": x, "f": y, "h": z}.items():
        if letter in keys:
            given[letter] = read_vector(keys[letter], axis)
    return given


def _in_absolute_values(model: LinearModel, signals: Declarations) -> LinearModel:
    """The file's matrices relate deviations from `nominal`; fold the nominals into the offsets."""
    x, u = _nominals(signals["state"]), _nominals(signals["input"])
    with np.errstate(all="ignore"):
        offsets = {
            "d": model.d + (x - model.A @ x) - model.B @ u,
            "f": model.f + _nominals(signals["measurement"]) - model.C @ x - model.D @ u,
            "h": model.h + _nominals(signals["output"]) - model.H @ x,
        }
    return LinearModel(**vars(model) | offsets)


def _nominals(signals: Sequence[Declared]) -> Vector:
    return np.array([declared.signal.nominal for declared in signals])
