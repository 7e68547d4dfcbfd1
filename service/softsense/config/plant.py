"""The `opcua` section, and which tags a sensor writes."""

import os
import re
from collections.abc import Iterator

from softsense.config.document import Entry, Section
from softsense.config.errors import InputError
from softsense.config.schema import OpcUaConfig
from softsense.config.signals import Declarations
from softsense.config.tags import Tag, parse_endpoint, parse_tag

_KEYS = ("endpoint", "quality_tag", "heartbeat_tag", "accept_uncertain")
_VARIABLE = re.compile(r"\$\{(\w+)\}")

Writers = dict[tuple[str, Tag], Entry]  # the key that writes each tag of each endpoint


def read_opcua(root: Section, signals: Declarations, writers: Writers) -> OpcUaConfig | None:
    """Read the section, and add the sensor's written tags to `writers`: each may have only one."""
    if "opcua" not in root:
        return None
    keys = root["opcua"].section(_KEYS)
    address = keys.need("endpoint", "the server's address, such as opc.tcp://127.0.0.1:4840")
    config = OpcUaConfig(
        endpoint=address.parsed(lambda text: parse_endpoint(_expand(text))),
        quality_tag=keys.read("quality_tag", _read_tag, None),
        heartbeat_tag=keys.read("heartbeat_tag", _read_tag, None),
        accept_uncertain=keys.read("accept_uncertain", Entry.flag, False),
    )
    written = list(written_tags(signals))
    for key, tag in (("quality_tag", config.quality_tag), ("heartbeat_tag", config.heartbeat_tag)):
        if tag is not None:
            written.append((tag, keys[key]))
    read = {each.signal.tag: each.signal.name for role in signals.values() for each in role}
    for tag, entry in written:
        if tag in read:
            entry.fail(f"is the tag from which {read[tag]} is read. Write to a tag of its own.")
        other = writers.setdefault((config.endpoint, tag), entry)
        if other is not entry:
            entry.fail(
                f"is written by {other.key} too ({other.path}:{other.line}). "
                "Give each a tag of its own."
            )
    return config


def written_tags(signals: Declarations) -> Iterator[tuple[Tag, Entry]]:
    """The tags that receive estimates, each with its key."""
    for role in signals.values():
        for each in role:
            for key, tag in (("write", each.signal.write), ("write_std", each.signal.write_std)):
                if tag is not None:
                    yield tag, each.keys[key]


def _read_tag(entry: Entry) -> Tag | None:
    return entry.parsed(lambda text: parse_tag(_expand(text)), "an OPC UA node id")


def _expand(text: str) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"the environment variable {match[1]} is not set. Set it.")
        return os.environ[match[1]]

    return _VARIABLE.sub(value, text)
