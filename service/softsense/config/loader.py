"""Loading sensor files."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from softsense.common.errors import InputError, quoted
from softsense.common.times import DAY, MINUTE, format_duration, parse_zone
from softsense.config.alarms import gated, read_disabled_alarms, read_run_condition
from softsense.config.document import Entry, Section, read_document, read_source
from softsense.config.estimator import ESTIMATOR_KEYS, read_estimator, read_fitted_estimator
from softsense.config.fit_choices import read_fit_choices
from softsense.config.formulas import read_formulas
from softsense.config.ids import digest
from softsense.config.lab_routes import check_delay, read_lab_folder
from softsense.config.models.model import read_model, read_model_type
from softsense.config.opcua import check_together, read_opcua
from softsense.config.schema import UNLIMITED, SensorConfig
from softsense.config.session import without_secrets
from softsense.config.signals import read_duration, read_signals
from softsense.estimation import stability
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.interface import Form

_LIMIT_WINDOW = 10_000_000  # samples
_KEYS = (
    "version", "name", "description", "sample_time", "timezone", "opcua",
    "inputs", "states", "disturbances", "parameters", "measurements", "outputs",
    "model", "noise", "estimator", "retention", "run_condition", "health", "lab_folder", "fit",
    "challenges",
)  # fmt: skip
_FORMS: tuple[Form, ...] = ("measurement_update", "predictive")


def load_sensors(paths: Iterable[Path], *, to_run: bool = False) -> list[SensorConfig]:
    """Load files, and the YAML files of folders, as sensors that can run side by side."""
    configs = [load_text(file, read_source(file)) for file in sensor_files(paths)]
    check_together(configs, to_run=to_run)
    return configs


def load_text(path: Path, text: str, held: Mapping[Path, bytes] | None = None) -> SensorConfig:
    return sensor_from(read_document(path, text, held), text)


def load_sensor(path: Path) -> SensorConfig:
    """Load one sensor."""
    sensors = load_sensors([path])
    if len(sensors) > 1:
        raise InputError(f"{path}: holds {len(sensors)} sensor files. Name one of them.")
    return sensors[0]


def sensor_from(document: Entry, text: str = "") -> SensorConfig:
    """Load one sensor from a document that is parsed already."""
    root = document.section(_KEYS)
    return _read_sensor(root, _read_name(root, document.path), text)


def name_in(path: Path) -> str:
    """A sensor's name, without loading it."""
    return _read_name(read_document(path, read_source(path)).section(None), path)


def sensor_files(paths: Iterable[Path]) -> list[Path]:
    files: dict[str, Path] = {}
    for file in (file for path in paths for file in _sensor_files(path)):
        files.setdefault(os.path.realpath(file), file)
    return list(files.values())


def _sensor_files(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        files = sorted(
            file
            for file in path.iterdir()
            if file.suffix.lower() in (".yaml", ".yml") and not file.name.startswith(".")
        )
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if not files:
        raise InputError(f"{path}: holds no .yaml or .yml file. Put the sensor files in it.")
    return files


def _read_name(root: Section, path: Path) -> str:
    name = root.read("name", Entry.text, path.stem)
    if not (0 < len(name) <= 100 and name.isprintable()) or name[0] == "." or {*name} & {*"/\\?#%"}:
        root.entries.get("name", root.entry).fail(
            f"names the sensor {quoted(name)}, which cannot stand in a URL. "
            "Set name to at most 100 characters, with none of / \\ ? # % and no leading dot."
        )
    return name


def _read_sensor(root: Section, name: str, text: str) -> SensorConfig:
    if root.read("version", Entry.number, 1.0) != 1:
        root["version"].fail("is not 1, the version that this softsense reads. Upgrade softsense.")
    sample_time = read_duration(root.need("sample_time", "the time between samples, such as 1s"))
    if sample_time < 1000:
        root["sample_time"].fail("is too short. Give at least 1ms.")

    kind, time_unit = read_model_type(root)
    signals = read_signals(root, sample_time)
    built = read_model(root, signals, kind, sample_time / time_unit)
    warnings: list[str] = []
    inputs, measurements, outputs = (
        tuple(declared.signal for declared in signals[role])
        for role in ("input", "measurement", "output")
    )
    sampled = [signal for signal in inputs + measurements if not signal.lab]
    others = [*built.states, *measurements, *outputs, *(d.signal for d in signals["parameter"])]
    condition = read_run_condition(root, sampled, others, sample_time)
    champion = root.read("challenges", Entry.text, name)
    opcua = read_opcua(root, signals, condition, warnings, writes=champion == name)
    folder = read_lab_folder(root, has_labs=any(signal.lab for signal in measurements))

    keys = root.section(
        "estimator", (*ESTIMATOR_KEYS, "form", "window", "settle_time", "stale_after")
    )
    form = keys.read("form", lambda entry: entry.choice(_FORMS), _FORMS[0])
    window = _read_window(keys, sample_time)
    settle_time = keys.read("settle_time", read_duration, 10 * sample_time)
    if built.fitted:
        choice, estimator = read_fitted_estimator(keys, built, measurements, sample_time, window)
    else:
        choice, estimator = read_estimator(
            keys, built, measurements, form, sample_time, time_unit, settle_time // sample_time
        )
        estimator = gated(estimator, measurements, built.model.R)
    model_keys = root["model"].section(None)
    if kind == "discrete" and "time_unit" in model_keys and "poles" not in keys:
        model_keys["time_unit"].fail(
            "is for continuous models. Remove it, or use type: continuous."
        )
    stale_after = 3 * sample_time if opcua else max(3 * sample_time, MINUTE)
    stale_after = keys.read("stale_after", read_duration, stale_after)
    if stale_after == 0 or (opcua and stale_after <= sample_time):
        keys["stale_after"].fail(
            "is so short that quality would turn bad between samples. "
            f"Give more than {format_duration(sample_time)}."
        )

    for declared in signals["measurement"]:
        check_delay(declared.keys, window)
    for declared in (d for d in signals["input"] if d.signal.dead_time > window):
        declared.keys["dead_time"].fail("is longer than estimator.window. Lengthen that.")

    n = len(signals["state"])
    if kind == "discrete" and _looks_continuous(built.model.A[:n, :n]):
        warnings.append(
            model_keys["A"].remark(
                "is unstable as a discrete model, but would be stable as a continuous one. "
                "If it holds rates, use type: continuous."
            )
        )
    config = SensorConfig(
        path=root.entry.path,
        text=without_secrets(root, text),
        text_id=digest(text),
        name=name,
        name_place=root.entries.get("name", root.entry).remark("").rstrip(),
        description=root.read("description", Entry.text, ""),
        challenges=None if champion == name else champion,  # as after a move over its file
        sample_time=sample_time,
        timezone=root.read("timezone", lambda entry: entry.parsed(parse_zone), None),
        opcua=opcua,
        inputs=inputs,
        states=built.states,
        measurements=measurements,
        outputs=outputs,
        model=built.model,
        dynamics=built.dynamics,
        terms=built.terms,
        fitted=built.fitted,
        formulas=read_formulas(signals["input"]),
        fit=read_fit_choices(root),
        model_problem=built.problem,
        fingerprint=built.terms.fingerprint if built.terms else built.fingerprint,
        initial=built.initial,
        choice=choice,
        estimator=estimator,
        form=form,
        window=window,
        settle_time=settle_time,
        stale_after=stale_after,
        retention=root.read("retention", read_duration, None),
        run_condition=condition,
        disabled_alarms=read_disabled_alarms(root),
        lab_folder=folder if champion == name else None,
        warnings=tuple(warnings),
    )
    for declared, period in zip(
        signals["state"], config.dials.periods if config.dials else (), strict=False
    ):
        low, high = declared.signal.bounds
        if period and (low, high) != UNLIMITED and high - low > 0.98 * period:
            declared.keys["bounds"].fail(
                "would stop this angle where its reading wraps. Remove them: it is published "
                "within one turn as it is."
            )
    return config


def _looks_continuous(A: Matrix) -> bool:
    return not stability(A).stable and stability(A, continuous=True).stable


def _read_window(keys: Section, sample_time: int) -> int:
    usual = min(max(DAY, 100 * sample_time), _LIMIT_WINDOW * sample_time)
    window = keys.read("window", read_duration, usual)
    if not sample_time <= window <= _LIMIT_WINDOW * sample_time:
        keys["window"].fail(
            f"makes the window {window / sample_time:,.6g} samples long, but it must hold from 1 "
            f"to {_LIMIT_WINDOW:,}. Set estimator.window to a duration, such as "
            f"{format_duration(3600 * sample_time)}."
        )
    return window
