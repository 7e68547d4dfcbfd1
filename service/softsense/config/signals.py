"""The signal lists of a sensor file."""

import math
from dataclasses import dataclass, replace

from softsense.common.errors import quoted
from softsense.common.times import parse_duration
from softsense.config.document import Entry, Section
from softsense.config.lab_routes import read_analyser, read_lab_tags
from softsense.config.onnx_input import read_onnx
from softsense.config.schema import UNLIMITED, Role, Signal
from softsense.config.tags import Tag, parse_tag
from softsense.estimation.models.regression_terms import LIMIT_DEAD_TIME

LIMIT_SIGNALS = 500  # of each role
_COMMON = ("name", "unit", "description", "nominal")
_READ = ("tag", "column", "range", "frozen_after")
LAB_ROUTES = ("lab_tags", "analyser")
_LAB_ONLY = ("overdue_after", "sample_point", *LAB_ROUTES)
FITTED_ONLY: dict[Role, tuple[str, ...]] = {
    "input": ("grade", "gate"),
    "measurement": ("bounds", "averaged_over", "time_std"),
}
_LEAST_GATE = 1
_PATIENCE, _LAB_PATIENCE = 3, 2  # readings
GUARDS = ("write_limits", "write_max_step", "write_ramp")
_WRITTEN = ("write", "write_std", *GUARDS, "max_std")
_KEYS: dict[Role, tuple[str, ...]] = {
    "input": (
        *_COMMON, *_READ, "hold", "max_hold", "dead_time", "formula", "onnx", "grade", "gate",
    ),
    "state": (*_COMMON, *_WRITTEN, "initial", "initial_std", "process_std", "bounds", "count"),
    "disturbance": (
        *_COMMON, *_WRITTEN, "initial", "initial_std", "process_std",
        "acts_on", "kind", "Bs", "Cs", "rate_initial_std", "rate_process_std", "bounds",
        "time_constant",
    ),
    "parameter": ("name", "unit", "description", *_WRITTEN, "value", "estimate", "bounds", "fit"),
    "measurement": (
        *_COMMON, *_READ, *_WRITTEN, "std", "lab", "gate", "gate_patience", *_LAB_ONLY,
        "bounds", "averaged_over", "time_std", "wraps_at",
    ),
    "output": (*_COMMON, *_WRITTEN),
}  # fmt: skip


@dataclass(frozen=True)
class Declared:
    """A signal with its keys, from which the model takes its numbers."""

    signal: Signal
    keys: Section


Declarations = dict[Role, list[Declared]]


def read_signals(root: Section, sample_time: int) -> Declarations:
    """Every signal of the file, by role."""
    signals: Declarations = {}
    names: dict[str, Entry] = {}
    for role, known in _KEYS.items():
        signals[role] = []
        if f"{role}s" not in root or (role == "disturbance" and is_automatic(root)):
            continue
        for item in root[f"{role}s"].items(LIMIT_SIGNALS, "a list, with `- {name: ...}` for each"):
            keys = item.section(known)
            signal = read_signal(role, keys, sample_time, polled="opcua" in root)
            for each in _counted_out(signal, keys):
                if each.name in names:
                    keys["name"].fail(
                        f"is {each.name}, which line {names[each.name].line} uses already. "
                        "Give each signal a name of its own."
                    )
                names[each.name] = keys["name"]
                signals[role].append(Declared(each, keys))
            if len(signals[role]) > LIMIT_SIGNALS:
                item.fail(f"takes the {role}s past the limit of {LIMIT_SIGNALS}.")
    return signals


def is_automatic(root: Section) -> bool:
    """Whether the disturbances are the word `auto`, or `{type: auto, ...}`."""
    if "disturbances" not in root:
        return False
    entry = root["disturbances"]
    return entry.is_scalar or (not entry.is_list and "type" in entry.section(None))


def _counted_out(signal: Signal, keys: Section) -> list[Signal]:
    """`count` stands for the signals NAME_1, NAME_2, and so on."""
    if "count" not in keys:
        return [signal]
    count = read_count(keys["count"], LIMIT_SIGNALS)
    if signal.write or signal.write_std:
        keys["count"].fail("cannot go with write or write_std. Write an output in their place.")
    return [replace(signal, name=f"{signal.name}_{at + 1}") for at in range(count)]


def read_count(entry: Entry, most: int) -> int:
    if not (entry.number().is_integer() and 1 <= entry.number() <= most):
        entry.fail(f"must be a whole number from 1 to {most}.")
    return int(entry.number())


def read_initial(declared: Declared, key: str = "initial") -> float:
    """The first guess, which must be inside the bounds."""
    value = declared.keys.read(key, Entry.number, declared.signal.nominal)
    low, high = declared.signal.bounds
    if not low <= value <= high:
        declared.keys["bounds"].fail(
            f"leave out the first guess, {value:g}. Set {key} inside them."
        )
    return value


def read_signal(role: Role, keys: Section, sample_time: int, *, polled: bool) -> Signal:
    name = keys.need("name", "a word such as outlet_temperature").text()
    if not name.isidentifier() or len(name) > 100:
        keys["name"].fail(
            f"is {quoted(name)}, which is not an identifier. "
            "Use up to 100 letters, digits and _, starting with a letter."
        )
    lab = keys.read("lab", Entry.flag, False)
    if lab and "tag" in keys:
        keys["tag"].fail(
            "cannot go with lab: true. To take results from tags, use lab_tags or analyser."
        )
    _check_watch(keys, lab=lab, polled=polled)
    source = next((key for key in ("formula", "onnx") if key in keys), None)
    for key in ("tag", "column", "grade", "onnx") if source else ():
        if key in keys and key != source:
            keys[key].fail(f"cannot go with {source}: a calculated input is not read. Remove one.")
    onnx = keys.read("onnx", read_onnx, None)
    if polled and not (lab or source) and role in ("input", "measurement", "condition"):
        keys.need("tag", f"the OPC UA node from which {name} is read")
    for key in GUARDS:
        if key in keys and "write" not in keys:
            keys[key].fail(
                "guards what is written, but there is no write. Add that, or remove this."
            )
    if not keys.read("write_max_step", Entry.number, 1.0) > 0:
        keys["write_max_step"].fail("must be above 0: the most that the value moves in a sample.")
    if not 0 < keys.read("wraps_at", Entry.number, 1.0) < 1e100:
        keys["wraps_at"].fail("must be above 0: a whole turn, such as 360 or 65536.")
    if (dead_time := keys.read("dead_time", read_duration, 0)) > LIMIT_DEAD_TIME * sample_time:
        keys["dead_time"].fail(
            f"is {dead_time / sample_time:,.6g} samples, but the limit is {LIMIT_DEAD_TIME:,}. "
            "Lengthen sample_time."
        )
    return Signal(
        role=role,
        name=name,
        unit=keys.read("unit", Entry.text, ""),
        description=keys.read("description", Entry.text, ""),
        nominal=keys.read("nominal", Entry.number, 0.0),
        lab=lab,
        tag=keys.read("tag", read_tag, None),
        column=keys.read("column", Entry.text, None),
        sample_point=keys.read("sample_point", Entry.texts, ()),
        range=keys.read("range", _read_range, UNLIMITED),
        bounds=keys.read("bounds", _read_range, UNLIMITED),
        hold=keys.read("hold", lambda entry: entry.choice(["next", "previous"]), "next"),
        max_hold=keys.read("max_hold", read_duration, 10 * sample_time),
        write=keys.read("write", read_tag, None),
        write_std=keys.read("write_std", read_tag, None),
        write_limits=keys.read("write_limits", _read_range, UNLIMITED),
        write_max_step=keys.read("write_max_step", Entry.number, math.inf),
        write_ramp=keys.read("write_ramp", read_duration, 0),
        gate=keys.read("gate", Entry.number, math.inf),
        gate_patience=keys.read(
            "gate_patience", lambda e: read_count(e, 10_000), _LAB_PATIENCE if lab else _PATIENCE
        ),
        frozen_after=keys.read("frozen_after", read_duration, 0),
        overdue_after=keys.read("overdue_after", read_duration, 0),
        max_std=keys.read("max_std", Entry.number, math.inf),
        lab_tags=keys.read("lab_tags", read_lab_tags, None),
        analyser=keys.read("analyser", read_analyser, None),
        formula=onnx.formula if onnx else keys.read("formula", _read_formula, None),
        onnx=onnx,
        grade=keys.read("grade", Entry.flag, False),
        averaged_over=keys.read("averaged_over", read_duration, 0),
        time_std=keys.read("time_std", read_duration, 0),
        dead_time=dead_time,
        wraps_at=keys.read("wraps_at", Entry.number, 0.0),
    )


def _check_watch(keys: Section, *, lab: bool, polled: bool) -> None:
    for key in (key for key in _LAB_ONLY if key in keys):
        if not lab:
            keys[key].fail("is for lab measurements. Set lab: true, or remove it.")
        if key in LAB_ROUTES and not polled:
            keys[key].fail("names tags, but the file has no opcua section. Add one.")
    if lab and "frozen_after" in keys:
        keys["frozen_after"].fail("is for online signals. For the lab, use overdue_after.")
    for key in ("frozen_after", "overdue_after"):
        if not keys.read(key, read_duration, 1):
            keys[key].fail("is 0. Give a longer time, or remove it to switch the alarm off.")
    if keys.read("gate", Entry.number, math.inf) < _LEAST_GATE:
        keys["gate"].fail(
            f"must be at least {_LEAST_GATE}, in standard deviations. 4 or 5 is usual."
        )
    if "gate_patience" in keys and "gate" not in keys:
        keys["gate_patience"].fail("goes with a gate, but there is none. Add gate: 4.")
    if not keys.read("max_std", Entry.number, 1.0) > 0:
        keys["max_std"].fail("must be above 0: the standard deviation that sets the alarm off.")


def _read_formula(entry: Entry) -> str:
    return entry.text("a formula. Put one with a comma or a bracket in quotes")


def read_tag(entry: Entry) -> Tag | None:
    return entry.parsed(parse_tag, "an OPC UA node id")


def read_duration(entry: Entry) -> int:
    return entry.parsed(parse_duration, "a duration, such as 10s")


def _read_range(entry: Entry) -> tuple[float, float]:
    ends = [end.number(infinite=True) for end in entry.items(LIMIT_SIGNALS, "[low, high]")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        entry.fail("must be [low, high], with low below high. Use .inf for an open end.")
    return ends[0], ends[1]
