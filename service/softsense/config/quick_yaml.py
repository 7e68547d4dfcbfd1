"""Plain YAML through libyaml, since a site's thousands of files take ruamel's parser minutes.

It gives ruamel's nodes. All on which the two could differ is left to ruamel, and so is each error.
"""

import re
from typing import Any

import yaml
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

# Odd spaces and line breaks; directives and further documents; explicit or empty keys.
_UNUSUAL = re.compile(
    r"[^\n -~\xa1-\u1fff\u2010-\u2027\u2030-\u205e\u2070-\u2fff\u3001-\ud7ff]"
    r"|^(%|---|\.\.\.)|(^|[\s\[{,])[?:]|[\]}\"']#",
    re.M,
)
_NULLS = {"~", "null", "Null", "NULL"}
_NULL, _OTHER = "tag:yaml.org,2002:null", "tag:yaml.org,2002:str"


class _UnusualError(Exception):
    pass


def composed(text: str, most_depth: int) -> Node | None:
    """Only a null has its true tag. None if the text is not plain, or is not valid."""
    if not yaml.__with_libyaml__ or _UNUSUAL.search(text):
        return None
    events: Any = yaml.CBaseLoader(text)
    try:
        events.get_event(), events.get_event()  # the starts of the stream and of the document
        root = _node(events, events.get_event(), most_depth)
        events.get_event()
        end: Any = events.get_event()
    except (yaml.YAMLError, _UnusualError):
        return None
    is_whole = end.end_mark.index == len(text) and isinstance(end, yaml.StreamEndEvent)
    return root if is_whole else None


def _node(events: Any, event: Any, depth: int, *, is_in_flow: bool = False) -> Node:
    if not isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent):
        raise _UnusualError
    first: Any = event.start_mark
    last: Any = event.end_mark
    if event.anchor or event.tag or depth < 2:
        raise _UnusualError
    if isinstance(event, yaml.ScalarEvent):
        is_plain = not event.style
        is_odd = is_plain and (not event.value or (is_in_flow and {*"?:"} & {*event.value}))
        if is_odd or first.line != last.line or event.style in ("|", ">"):
            raise _UnusualError
        tag = _NULL if is_plain and event.value in _NULLS else _OTHER
        return ScalarNode(tag, event.value, first, last)
    items, is_flow = [], bool(event.flow_style)
    while not isinstance(inner := events.get_event(), yaml.CollectionEndEvent):
        items.append(_node(events, inner, depth - 1, is_in_flow=is_flow))
    if isinstance(event, yaml.SequenceStartEvent):
        return SequenceNode(_OTHER, items, first, inner.end_mark, is_flow)
    pairs = list(zip(items[::2], items[1::2], strict=True))
    return MappingNode(_OTHER, pairs, first, inner.end_mark, is_flow)
