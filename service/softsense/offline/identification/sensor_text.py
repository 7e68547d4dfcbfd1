"""Identified models as commented sensor files."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from softsense.common.times import DAY, HOUR, MINUTE, SECOND, format_duration
from softsense.config.schema import UNLIMITED, Signal
from softsense.estimation import Identified, PolynomialModel
from softsense.estimation.core.arrays import Matrix
from softsense.offline.identification.inputs import rounded
from softsense.offline.identification.lab_model import LabModel

_UNKNOWN_START = 3  # an initial_std, in the state's own spreads over the record
_TAGS = """
# To poll a DCS, fill this in and give each signal that is read a tag. Otherwise push samples.
# opcua:
#   endpoint: opc.tcp://127.0.0.1:4840
"""


@dataclass(frozen=True)
class Heading:
    remarks: Sequence[str]
    sample_time: int
    timezone: str | None
    is_zone_assumed: bool


def regression_text(
    heading: Heading, inputs: Sequence[Signal], models: Sequence[LabModel], span: int, lateness: int
) -> str:
    """`span` is the record's length in samples, and `lateness` the longest wait for a result."""
    step = heading.sample_time
    unit, length = next(
        ((u, n) for u, n in (("h", HOUR), ("min", MINUTE)) if step % n == 0), ("s", SECOND)
    )
    per_sample = step / length
    taken = {signal.name for signal in (*inputs, *(model.signal for model in models))}
    lines = [*_heading(heading), *_inputs(inputs), "measurements:"]
    for model in models:
        hyperparameters = (
            f"lab: true, nominal: {rounded(model.level, model.noise)!r}, std: {model.noise:.4g}"
        )
        lines.append(_signal(model.signal, hyperparameters))
    lines += ["", "disturbances:  # what the inputs do not explain; each lab result corrects these"]
    for model in models:
        name, (size, time_constant) = model.signal.name, model.ar1_bias
        added = size * np.sqrt(-np.expm1(-2 / time_constant))
        lines += [
            f"  - {{name: {_unused(f'{name}_bias', taken)}, acts_on: {_word(name)}, "
            f"initial_std: {model.spread:.4g}, process_std: {model.random_walk:.4g}}}",
            f"  - {{name: {_unused(f'{name}_upset', taken)}, acts_on: {_word(name)}, "
            f"initial_std: {size:.4g}, process_std: {added:.4g}, "
            f"time_constant: {time_constant * per_sample:.4g}{unit}}}",
        ]
    window = max(DAY, 100 * step, 3 * lateness)
    lines += ["", "estimator:"]
    lines.append(
        f"  window: {format_duration(min(window, 10**7 * step))}  # how late a result may be"
    )
    shapes = [shape for model in models for _, shape in model.terms]
    if (settle := round(max((d + t for d, t in shapes), default=0))) > 10:
        lines.append(
            f"  settle_time: {format_duration(settle * step)}  # after a lost input is back"
        )
    lines += ["", "model:", "  type: regression", f"  time_unit: {unit}"]
    if not shapes:
        return "\n".join([*lines, "  terms: []", ""])

    lines.append(f"  drift_time: {span * per_sample:.12g}  # shorter lets the weights adapt faster")
    lines.append("  terms:  # weight x (input - nominal), after its dead time and its lag")
    root_rows = [
        "  shared_doubt:  # how unsure the weights are, together; a row goes with its term"
    ]
    before, counts = 0, dict[str, int]()
    for model in models:
        for at, (source, (dead_time, lag)) in enumerate(model.terms):
            stem = f"{model.signal.name}_from_{source.name}"
            counts[stem] = counts.get(stem, 0) + 1
            name = _unused(wanted := f"{stem}_{counts[stem]}", taken)
            keys = [f"from: {_word(source.name)}", f"to: {_word(model.signal.name)}"]
            keys += [f"weight: {model.weights[at]:.6g}"]
            keys += [f"dead_time: {dead_time * per_sample:.12g}"] * bool(dead_time)
            keys += [f"time_constants: {lag * per_sample:.6g}"] * bool(lag)
            is_implied = name == wanted and not any(
                s != stem and s.startswith(f"{stem}_") for s in counts
            )
            lines.append(f"    - {{{', '.join(keys + [f'name: {name}'] * (not is_implied))}}}")
            root_rows.append(
                f"    {name}: {_row([0.0] * before + [*model.covariance_root[at, : at + 1]], 5)}"
            )
        before += len(model.terms)
    return "\n".join([*lines, *root_rows, ""])


def state_space_text(
    heading: Heading, inputs: Sequence[Signal], measurements: Sequence[Signal], found: Identified
) -> str:
    model, shifts = found.model, np.maximum(found.delays - 1, 0).tolist()
    taken, n = {signal.name for signal in (*inputs, *measurements)}, len(model.A) - sum(shifts)
    names = [f"x_{at + 1}" for at in range(n)]
    names += [
        f"{s.name}_ago_{k + 1}"
        for s, shift in zip(inputs, shifts, strict=True)
        for k in range(shift)
    ]
    # In a basis in which the states did not move together, one deviation each says what is known.
    moments = found.states[:, :n].T @ found.states[:, :n] / len(found.states)
    sizes, axes = np.linalg.eigh(moments)
    basis = np.eye(len(model.A))
    basis[:n, :n] = (axes * np.sqrt(np.maximum(sizes, 1e-8 * sizes[-1])))[:, ::-1]
    spreads = [1.0] * n + np.sqrt(np.mean(found.states[:, n:] ** 2, axis=0)).tolist()

    lines = [*_heading(heading), *_inputs(inputs), "states:  # with no physical meaning"]
    for name, spread in zip(names, spreads, strict=True):
        lines.append(
            f"  - {{name: {_unused(name, taken)}, initial_std: {_UNKNOWN_START * spread:.3g}}}"
        )
    lines += ["", "measurements:"]
    for signal, nominal in zip(measurements, found.y_nominal.tolist(), strict=True):
        lines.append(_signal(signal, f"nominal: {nominal:.10g}"))
    lines += ["", *_polynomials(found.polynomial, inputs, measurements)]
    lines += ["model:  # the innovation form: G is the predictor's gain", "  type: discrete"]
    A, B, K = (np.linalg.solve(basis, part) for part in (model.A @ basis, model.B, model.K))
    for letter, matrix in {"A": A, "B": B, "C": model.C @ basis, "D": model.D, "G": K}.items():
        lines += _matrix(letter, np.asarray(matrix)) if matrix.any() or letter not in "BD" else ()
    lines += [
        "",
        "noise:  # w and v are one innovation; Q is a little larger, for the fit's own error",
    ]
    Q = model.Re * (1 + found.parameters / len(found.states) / len(model.C))
    for letter, matrix in {"Q": Q, "R": model.Re, "S": model.Re}.items():
        lines += _matrix(letter, matrix, 14)
    return "\n".join([*lines, ""])


def _heading(heading: Heading) -> Iterator[str]:
    for remark in heading.remarks:
        text = "".join(c if c.isprintable() else " " for c in remark)
        yield from textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ")
    yield "version: 1"
    yield f"sample_time: {format_duration(heading.sample_time)}"
    if heading.timezone is not None:
        advice = "  # assumed: set the plant's own, in which times with no offset are read"
        yield f"timezone: {heading.timezone}{advice * heading.is_zone_assumed}"
    yield _TAGS


def _inputs(inputs: Sequence[Signal]) -> Iterator[str]:
    if not inputs:
        return
    ranged = any(signal.range != UNLIMITED for signal in inputs)
    yield "inputs:" + "  # a reading outside its range counts as missing" * ranged
    for signal in inputs:
        keys = f"nominal: {signal.nominal:.12g}"
        if signal.max_hold:
            keys += f", max_hold: {format_duration(signal.max_hold)}"
        yield _signal(signal, keys)
    yield ""


def _signal(signal: Signal, keys: str) -> str:
    if signal.range != UNLIMITED:
        keys += f", range: {_row(signal.range, 12)}"
    texts = {"name": signal.name, "column": signal.column, "unit": signal.unit}
    return (
        f"  - {{{''.join(f'{key}: {_word(text)}, ' for key, text in texts.items() if text)}{keys}}}"
    )


def _word(text: str) -> str:
    """A user's text, quoted unless YAML can only take it for a word."""
    if re.fullmatch(r"[^\W\d][\w./]*", text) and text.lower() not in ("null", "true", "false"):
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _row(numbers: Iterable[float], digits: int) -> str:
    return f"[{', '.join(f'{number + 0:.{digits}g}'.replace('inf', '.inf') for number in numbers)}]"


def _matrix(letter: str, matrix: Matrix, digits: int = 12) -> list[str]:
    return [f"  {letter}:", *(f"    - {_row(row, digits)}" for row in matrix)]


def _polynomials(
    model: PolynomialModel | None, inputs: Sequence[Signal], measurements: Sequence[Signal]
) -> Iterator[str]:
    if model is None:
        return
    yield "# As A y = B u / F + C e / D, by coefficients of 1, 1/q, and so on:"
    for letter in "ABCDF":
        stack, sources = getattr(model, letter), inputs if letter == "B" else measurements
        for row, column in np.argwhere(stack[letter != "B" :].any(axis=0)).tolist():
            path = f"{sources[column].name} to {measurements[row].name}"
            yield f"#   {letter}, {path}: {_row(stack[:, row, column], 6)}"
