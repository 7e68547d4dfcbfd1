"""A user's sensor file with a new fit in it: their tags, limits and comments stay."""

import re
from collections.abc import Mapping
from pathlib import Path

from softsense.common.errors import InputError, listed
from softsense.config.document import Entry, Section
from softsense.config.editing import Editor, word
from softsense.config.schema import SensorConfig, Signal
from softsense.config.signals import LIMIT_SIGNALS
from softsense.config.tags import parse_tag
from softsense.offline.identification.steering import operands_of

# What `identify` says of its fit, at the top of the file and among the inputs.
_ACCOUNT = re.compile(
    r"^# (Identified from |\w+, from [\d,]+ results?\b|Not needed, |Of those, |Left out:$"
    r"|These measurements serve |\w+ has [\d,]+ grades?\.$).*\n(#   .*\n)*"
    r"|^ *# Witnesses[:,] read only to check .*\n",
    re.M,
)
_PATHS = (
    "certificate",
    "private_key",
    "remote_certificate",
    "remote_issuer",
    "revocation_list",
    "password_file",
)


def refitted_text(
    old: SensorConfig, text: str, new: SensorConfig, keys: Mapping[str, str | None]
) -> tuple[str, list[str]]:
    """`new` is as `identify` would write it. `keys` are set under `fit`. Also returns warnings."""
    editor, fresh = Editor(new.path, _ACCOUNT.sub("", text)), Editor(new.path, new.text)
    root, warnings = editor.root, list[str]()
    mine, theirs = _signals(editor, "measurements"), _signals(fresh, "measurements")
    for name, keys_of_lab in mine.items():
        for key in ("nominal", "std", "time_std"):
            if key in theirs[name]:
                editor.set(keys_of_lab, key, fresh.source_of(theirs[name], key))
            elif old.fit.time_std is None:
                editor.remove(keys_of_lab, key)
    warnings += [
        f"{signal.name} wraps, but the fit takes its results as they are logged. "
        "If they cross the wrap, refit from a file in which they go on without a jump."
        for signal in old.measurements
        if signal.wraps_at
    ]
    _merge_inputs(editor, fresh, old, new, warnings)
    editor.set(
        root["model"].section(None),
        "data",
        fresh.source_of(fresh.root["model"].section(None), "data"),
    )
    for key, value in keys.items():
        if value is None:
            editor.remove(root["fit"].section(None), key)
        else:
            editor.set(root["fit"].section(None), key, word(value))
    if new.settle_time > old.settle_time and "estimator" in root:
        settle = fresh.source_of(fresh.root["estimator"].section(None), "settle_time")
        editor.set(root["estimator"].section(None), "settle_time", settle)
    if old.finds_stops and not (new.finds_stops or old.run_condition):
        if "health" in root:
            warnings.append("The new inputs do not tell a stop. Add unit_down to health.disable.")
        else:
            editor.set(root, "health", "{disable: [unit_down]}")
    if old.path.parent.resolve() != new.path.parent.resolve():
        _anchor_paths(editor, old.path.parent)
    return "".join(re.findall(r"(?m)\A(?:#.*\n)*", new.text)) + editor.text(), warnings


def _signals(editor: Editor, key: str) -> dict[str, Section]:
    items = editor.root[key].items(LIMIT_SIGNALS) if key in editor.root else []
    return {keys["name"].text(): keys for keys in (item.section(None) for item in items)}


def _merge_inputs(
    editor: Editor, fresh: Editor, old: SensorConfig, new: SensorConfig, warnings: list[str]
) -> None:
    mine, theirs, lines = _signals(editor, "inputs"), _signals(fresh, "inputs"), list[str]()
    assert new.fitted is not None
    checked, witnesses = {tag.name for tag in new.fitted.data.tags}, {*new.witnesses}
    for name, keys in mine.items():
        if name in theirs:
            editor.set(keys, "nominal", fresh.source_of(theirs[name], "nominal"))
        if name in theirs and "dead_time" in keys:
            editor.remove(keys, "dead_time")
            warnings.append(f"{name} has lost its dead_time: the new fit has its whole delay.")
        if name in theirs and "onnx" in theirs[name] and "onnx" in keys:  # it has moved along
            file = fresh.source_of(theirs[name]["onnx"].section(None), "file")
            editor.set(keys["onnx"].section(None), "file", file)
        if name not in theirs and name not in _of_run_condition(old):
            editor.comment_out(keys.entry)
        elif name not in checked:
            editor.remove(keys, "gate")
    for signal in (signal for signal in new.inputs if signal.name not in mine):
        item = "{" + ", ".join(
            f"{k}: {fresh.source_of(theirs[signal.name], k)}" for k in theirs[signal.name].entries
        )
        if old.is_polled and not signal.formula:
            tag, is_guess = _tag_of(signal, old)
            if is_guess and signal.name in witnesses:
                witnesses.remove(signal.name)
                continue
            item += f", tag: {word(tag)}"
            if is_guess:
                warnings.append(
                    f"{signal.name} is a new input, and its tag is a guess: {tag}. "
                    "Check it with `softsense check --connect`."
                )
        lines.append(f"- {item}}}")
    if witnesses:
        names = listed(signal.name for signal in new.inputs if signal.name in witnesses)
        lines.append(f"# Witnesses, read only to check the others: {names}.")
    editor.append("inputs", lines)


def _of_run_condition(config: SensorConfig) -> set[str]:
    """The inputs that it rests on."""
    names = {config.run_condition.signal.name} if config.run_condition else set()
    for _ in config.formulas:
        names |= {n for s in config.inputs if s.name in names for n in operands_of(s.formula or "")}
    return names


def _tag_of(signal: Signal, config: SensorConfig) -> tuple[str, bool]:
    """Its column, if that is a node id; or else a guess, spelt as another signal's tag is."""
    column = signal.column or signal.name
    try:
        return parse_tag(column).text, False
    except InputError:
        pass
    for other in config.sampled:
        if other.tag and (own := other.column or other.name) in str(other.tag.identifier):
            start, _, end = other.tag.text.rpartition(own)
            if isinstance(other.tag.identifier, str) and start:
                return f"{start}{column}{end}", True
    return f"ns=2;s={signal.name}", True


def _anchor_paths(editor: Editor, folder: Path) -> None:
    """The new file is in another folder, from which a relative path would lead elsewhere."""
    root, places = editor.root, list[tuple[Section, str]]()
    places += [(root["opcua"].section(None), key) for key in _PATHS if "opcua" in root]
    if "lab_folder" in root:
        is_plain = root["lab_folder"].is_scalar
        places.append(
            (root, "lab_folder") if is_plain else (root["lab_folder"].section(None), "path")
        )
    for section, key in places:
        texts = section.read(key, Entry.texts, tuple[str, ...]())
        paths = [
            word(t if t.startswith(("$", "~")) else str((folder / t).absolute())) for t in texts
        ]
        if paths:
            editor.set(
                section, key, paths[0] if section[key].is_scalar else f"[{', '.join(paths)}]"
            )
