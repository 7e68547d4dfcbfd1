"""OPC UA node ids and endpoints, read strictly: a typo must not name some other node."""

import base64
import binascii
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urlsplit

from softsense.common.errors import InputError, quoted

_NODE_ID = re.compile(r"(?:ns=(\d{1,5});|nsu=([^;]+);)?([isgb])=(.+)", re.A)
_ELEMENT = re.compile(r"(.+)\[(\d{1,9})\]", re.A)


@dataclass(frozen=True, slots=True)
class Tag:
    """A node's address. The namespace is an index, or a URI to look up on each connect."""

    text: str = field(compare=False)
    namespace: int | str
    identifier: int | str | uuid.UUID | bytes
    element: int | None = None  # where the id is no string, which could hold the brackets itself

    def __hash__(self) -> int:
        return hash(self.identifier)  # quicker than of all the fields, for thousands each sample

    def __str__(self) -> str:
        return self.text

    def spellings(self, uris: Sequence[str]) -> "set[Tag]":
        """With its namespace by index and by URI, on a server that has these."""
        pairs = (pair for pair in enumerate(uris) if self.namespace in pair)
        return {self, *(replace(self, namespace=space) for pair in pairs for space in pair)}

    def as_element(self) -> "tuple[Tag, int] | None":
        """The array and the index, if it ends in `[3]`. A server may also have a node so named."""
        match = _ELEMENT.fullmatch(self.text)
        if match is None or not _NODE_ID.fullmatch(match[1]):
            return None
        return parse_tag(match[1]), int(match[2])


def parse_tag(text: str) -> Tag:
    """Read a node id as OPC 10000-6 spells it. A string id runs to the end and may hold `;`."""
    match = _NODE_ID.fullmatch(text) if text.isprintable() else None
    try:
        if match is None or int(match[1] or 0) > 0xFFFF:
            raise ValueError
        namespace = unquote(match[2]) if match[2] else int(match[1] or 0)
        if match[3] != "s" and (element := _ELEMENT.fullmatch(text)):
            whole = match[4][: match[4].rindex("[")]
            return Tag(text, namespace, _identifier(match[3], whole), int(element[2]))
        return Tag(text, namespace, _identifier(match[3], match[4]))
    except (ValueError, binascii.Error):
        raise InputError(
            f"{quoted(text)} is not an OPC UA node id. "
            'Write it like "nsu=urn:plant;s=TI101.PV" or "ns=2;i=1001".'
        ) from None


def _identifier(kind: str, text: str) -> int | str | uuid.UUID | bytes:
    if kind == "i":
        if not text.isdecimal() or int(text) > 0xFFFFFFFF:
            raise ValueError
        return int(text)
    if kind == "g":
        return uuid.UUID(text)
    return base64.b64decode(text, validate=True) if kind == "b" else text


def parse_endpoint(text: str) -> str:
    """Check a server's address, and add the standard port where it has none."""
    if "@" in text:  # not quoted, since it may hold a password
        raise InputError("a user name or password cannot stand in the address. Remove it.")
    try:
        parts = urlsplit(text)
        if parts.scheme != "opc.tcp" or not parts.hostname or not text.isprintable() or " " in text:
            raise ValueError
        host = parts.netloc if parts.port else parts.netloc.rstrip(":") + ":4840"
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not an OPC UA address. Write it like opc.tcp://127.0.0.1:4840."
        ) from None
    return f"opc.tcp://{host.lower()}{'' if parts.path == '/' else parts.path}"
