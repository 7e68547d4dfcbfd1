"""A YAML file as typed values that know their file, line and key.

Values are read from the parser's nodes, so no tag builds an object, no alias is expanded
unasked, and a scalar is text or a number as its key demands: `name: NO` stays a name.
"""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn, TypeVar

from ruamel.yaml import YAML
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError

from softsense.common.errors import InputError, quoted, suggestion
from softsense.common.text import read_text
from softsense.config.quick_yaml import composed

_LIMIT_MB = 4
_LIMIT_DEPTH = 20
_LIMIT_MERGES = 20
_LIMIT_TEXT = 10_000
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.A)
_INFINITY = re.compile(r"[-+]?\.?inf(inity)?", re.I)
_ODD_SPACE = re.compile(r"(?:^|[-:,{\[]) *([\xa0\u2000-\u200b\u202f\u205f\u3000])")
_QUOTED_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|(?<!\S)#.*")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

T = TypeVar("T")
Word = TypeVar("Word", bound=str)


def read_source(path: Path) -> str:
    return read_text(path, limit_mb=_LIMIT_MB)


def parse_document(path: Path, text: str, held: Mapping[Path, bytes] | None = None) -> "Entry":
    """The root of a text that stands, or is to stand, at `path`. So it is with the `held` files."""
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth = _LIMIT_DEPTH
    try:
        with warnings.catch_warnings(action="ignore"):
            node = yaml.compose(text)
    except MarkedYAMLError as error:
        raise InputError(_odd_space(path, text) or _syntax_message(path, text, error)) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}:{line}: holds a control character. Remove it.") from None
    except (AssertionError, ValueError, OverflowError):  # a strange directive or escape
        raise InputError(f"{path}:1: is not valid YAML. Check % lines and \\ escapes.") from None
    if node is None:
        raise InputError(f"{path}:1: is empty. Start from one of the example sensor files.")
    return Entry(path, "", node, node.start_mark.line + 1, held or {})


def read_document(path: Path, text: str, held: Mapping[Path, bytes] | None = None) -> "Entry":
    """Likewise, and mostly much sooner, for one that is not to be edited."""
    if (node := composed(text, _LIMIT_DEPTH)) is None:
        return parse_document(path, text, held)
    return Entry(path, "", node, node.start_mark.line + 1, held or {})


def _odd_space(path: Path, text: str) -> str:
    """Of one that stands where YAML needs a space, as after pasting from a web page."""
    for number, line in enumerate(text.split("\n"), 1):
        if match := _ODD_SPACE.search(_QUOTED_OR_COMMENT.sub("x", line[:_LIMIT_TEXT])):
            kind = unicodedata.name(match[1]).lower()
            return (
                f"{path}:{number}: has a {kind} (U+{ord(match[1]):04X}), which YAML does not take "
                "for a space. Replace each with a plain one."
            )
    return ""


def _syntax_message(path: Path, text: str, error: MarkedYAMLError) -> str:
    line = (error.problem_mark or error.context_mark).line + 1
    if isinstance(error, MaxDepthExceededError):
        return f"{path}:{line}: is nested more than {_LIMIT_DEPTH} deep. Check the brackets."
    if "password" in "".join(text.split("\n")[line - 1 : line]):  # the parser's words may quote it
        return f"{path}:{line}: is not valid YAML. Put the password in quotes."
    fix = "Check the indentation, brackets and quotes, and put text with : or # in quotes."
    if "'\\t'" in (error.problem or ""):
        fix = "Indent with spaces, not tabs."
    start = ""
    if error.context_mark is not None and error.context_mark.line + 1 != line:
        start = f" ({error.context} from line {error.context_mark.line + 1})"
    return f"{path}:{line}: is not valid YAML: {error.problem}{start}. {fix}"


@dataclass(frozen=True)
class Entry:
    """One value of the file."""

    path: Path
    key: str  # such as states[2].initial_std
    node: Node
    line: int
    held: Mapping[Path, bytes] = field(default_factory=dict, repr=False)  # data files in memory

    def remark(self, problem: str) -> str:
        """A message about this value. `problem` goes on from its key."""
        return f"{self.path}:{self.line}: {self.key or 'the file'} {problem}"

    def fail(self, problem: str) -> NoReturn:
        text = getattr(self.node.start_mark, "buffer", None) or ""
        raise InputError(
            " ".join(filter(None, [_odd_space(self.path, text), self.remark(problem)]))
        )

    @property
    def is_scalar(self) -> bool:
        return isinstance(self.node, ScalarNode)

    @property
    def is_list(self) -> bool:
        return isinstance(self.node, SequenceNode)

    @property
    def is_empty(self) -> bool:
        return self.is_scalar and str(self.node.tag).endswith(":null")

    def text(self, wanted: str = "text") -> str:
        if not self.is_scalar or self.is_empty:
            self.fail(f"is {self._kind()}, but must be {wanted}.")
        if len(self.node.value) > _LIMIT_TEXT:
            self.fail(f"is longer than {_LIMIT_TEXT:,} characters. Shorten it.")
        # An escaped surrogate pair, as JSON writes one, becomes its character.
        data = str(self.node.value).encode("utf-16", "surrogatepass")
        return data.decode("utf-16", "replace").strip()

    def texts(self, limit: int = 100) -> tuple[str, ...]:
        """One, or a list."""
        return tuple(item.text() for item in ([self] if self.is_scalar else self.items(limit)))

    def parsed(self, parse: Callable[[str], T], wanted: str = "text") -> T:
        """The text through a parser that raises `InputError`."""
        text = self.text(wanted)
        try:
            return parse(text)
        except InputError as error:
            raise InputError(f"{self.path}:{self.line}: {self.key}: {error}") from None

    def number(self, *, infinite: bool = False) -> float:
        text = self.text("a number").replace("\N{MINUS SIGN}", "-")
        if infinite and _INFINITY.fullmatch(text):
            return float(text.replace(".", ""))
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            self.fail(f"is {quoted(text)}, but must be a finite number, such as 0.5 or 1e-6.")
        return float(text)

    def flag(self) -> bool:
        text = self.text("true or false")
        if text.lower() not in _FLAGS:
            self.fail(f"is {quoted(text)}, but must be true or false.")
        return _FLAGS[text.lower()]

    def choice(self, words: Sequence[Word]) -> Word:
        text = self.text(f"one of: {', '.join(words)}")
        for word in words:
            if word == text.lower():
                return word
        self.fail(f"is {quoted(text)}, which is not supported. Use one of: {', '.join(words)}.")

    def items(self, limit: int, wanted: str = "a list") -> list["Entry"]:
        """The entries of a list, which are numbered from 1 in messages."""
        if not isinstance(self.node, SequenceNode):
            self.fail(f"is {self._kind()}, but must be {wanted}.")
        if len(self.node.value) > limit:
            self.fail(f"has {len(self.node.value):,} entries, but the limit is {limit:,}.")
        return [
            replace(self, key=f"{self.key}[{index}]", node=node, line=node.start_mark.line + 1)
            for index, node in enumerate(self.node.value, 1)
        ]

    def section(self, known: Collection[str] | None) -> "Section":
        """The keys under this one, which must be among `known`. An empty one counts as absent."""
        entries = self._entries([])
        if known is not None:
            for key, entry in entries.items():
                if key not in known:
                    entry.fail(f"is not a known key. {_key_advice(key, known)}")
        return Section(self, {key: entry for key, entry in entries.items() if not entry.is_empty})

    def _entries(self, merged: list[Node]) -> dict[str, "Entry"]:
        if not isinstance(self.node, MappingNode):
            self.fail(f"is {self._kind()}, but must hold keys, each written as `key: value`.")
        own: dict[str, Entry] = {}
        inherited: dict[str, Entry] = {}
        for key_node, node in self.node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, ScalarNode):
                Entry(self.path, self.key, node, line).fail("has a key that is not a word.")
            key = str(key_node.value)
            shown = key.partition(":")[0] + ":..." if ":" in key else key  # it may hold a secret
            shown = shown if shown.isprintable() and 0 < len(shown) < 80 else quoted(shown)
            entry = Entry(self.path, f"{self.key}.{shown}".lstrip("."), node, line, self.held)
            if key == "<<":
                for source in entry.items(_LIMIT_MERGES) if entry.is_list else [entry]:
                    merged.append(source.node)
                    if len(merged) > _LIMIT_MERGES:
                        entry.fail(f"merges more than {_LIMIT_MERGES} times. Write the keys out.")
                    merge = replace(self, node=source.node, line=line)
                    inherited = merge._entries(merged) | inherited
            elif key in own:
                entry.fail(f"is given twice, also on line {own[key].line}. Keep one.")
            else:
                own[key] = entry
        return inherited | own

    def _kind(self) -> str:
        if self.is_scalar:
            return "empty" if self.is_empty else quoted(self.node.value)
        return "a list" if isinstance(self.node, SequenceNode) else "a set of keys"


def _key_advice(key: str, known: Collection[str]) -> str:
    if key[:1].isdigit():
        return "If it is the end of a number, write a decimal point, not a comma."
    if ":" in key:
        return "Put a space after the colon."
    return suggestion(key, known)


@dataclass(frozen=True)
class Section:
    """The keys under one entry."""

    entry: Entry
    entries: Mapping[str, Entry]

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def __getitem__(self, key: str) -> Entry:
        return self.entries[key]

    def need(self, key: str, meaning: str) -> Entry:
        if key not in self:
            self.entry.fail(f"has no {key}. Add it: {meaning}.")
        return self[key]

    def read(self, key: str, read: Callable[[Entry], T], default: T) -> T:
        return read(self[key]) if key in self else default

    def section(self, key: str, known: Collection[str] | None) -> "Section":
        """The keys under `key`, of which there are none if it is absent."""
        return self[key].section(known) if key in self else Section(self.entry, {})
