"""The signal lists of a sensor file."""

from dataclasses import dataclass

from softsense.config.document import Entry, Section
from softsense.config.errors import quoted
from softsense.config.schema import UNLIMITED, Role, Signal
from softsense.config.tags import Tag, parse_tag
from softsense.config.times import parse_duration

LIMIT_SIGNALS = 500  # of each role
_COMMON = ("name", "unit", "description", "nominal")
_READ = ("tag", "column", "range")
_WRITTEN = ("write", "write_std")
_KEYS: dict[Role, tuple[str, ...]] = {
    "input": (*_COMMON, *_READ, "hold", "max_hold"),
    "state": (*_COMMON, *_WRITTEN, "initial", "initial_std", "process_std"),
    "disturbance": (
        *_COMMON, *_WRITTEN, "initial", "initial_std", "process_std",
        "acts_on", "kind", "Bs", "Cs", "rate_initial_std", "rate_process_std",
    ),
    "measurement": (*_COMMON, *_READ, *_WRITTEN, "std", "lab"),
    "output": (*_COMMON, *_WRITTEN),
}  # fmt: skip


@dataclass(frozen=True)
class Declared:
    """A signal with its keys, from which the model takes its figures."""

    signal: Signal
    keys: Section


Declarations = dict[Role, list[Declared]]


def read_signals(root: Section, sample_time: int) -> Declarations:
    """Every signal of the file, by role."""
    signals: Declarations = {}
    names: dict[str, Entry] = {}
    for role, known in _KEYS.items():
        signals[role] = []
        if f"{role}s" not in root or (role == "disturbance" and root["disturbances"].is_scalar):
            continue
        for item in root[f"{role}s"].items(LIMIT_SIGNALS, "a list, with `- {name: ...}` for each"):
            keys = item.section(known)
            signal = _read_signal(role, keys, sample_time, polled="opcua" in root)
            if signal.name in names:
                keys["name"].fail(
                    f"is {signal.name}, which line {names[signal.name].line} uses already. "
                    "Give each signal a name of its own."
                )
            names[signal.name] = keys["name"]
            signals[role].append(Declared(signal, keys))
    return signals


def _read_signal(role: Role, keys: Section, sample_time: int, *, polled: bool) -> Signal:
    name = keys.need("name", "a word such as outlet_temperature").text()
    if not name.isidentifier() or len(name) > 100:
        keys["name"].fail(
            f"is {quoted(name)}, which is not an identifier. "
            "Use up to 100 letters, digits and _, starting with a letter."
        )
    lab = keys.read("lab", Entry.flag, False)
    if lab and "tag" in keys:
        keys["tag"].fail("cannot go with lab: true, as lab results are posted. Remove one of them.")
    if polled and not lab and role in ("input", "measurement"):
        keys.need("tag", f"the OPC UA node from which {name} is read")
    return Signal(
        role=role,
        name=name,
        unit=keys.read("unit", Entry.text, ""),
        description=keys.read("description", Entry.text, ""),
        nominal=keys.read("nominal", Entry.number, 0.0),
        lab=lab,
        tag=keys.read("tag", read_tag, None),
        column=keys.read("column", Entry.text, None),
        range=keys.read("range", _read_range, UNLIMITED),
        hold=keys.read("hold", lambda entry: entry.choice(["next", "previous"]), "next"),
        max_hold=keys.read("max_hold", read_duration, 10 * sample_time),
        write=keys.read("write", read_tag, None),
        write_std=keys.read("write_std", read_tag, None),
    )


def read_tag(entry: Entry) -> Tag | None:
    return entry.parsed(parse_tag, "an OPC UA node id")


def read_duration(entry: Entry) -> int:
    return entry.parsed(parse_duration, "a duration, such as 10s")


def _read_range(entry: Entry) -> tuple[float, float]:
    ends = [end.number(infinite=True) for end in entry.items(LIMIT_SIGNALS, "[low, high]")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        entry.fail("must be [low, high], with low below high. Use .inf for an open end.")
    return ends[0], ends[1]
