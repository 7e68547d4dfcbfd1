"""Whatever libyaml is trusted with, it reads as ruamel does."""

import json
import os
import random

from ruamel.yaml import YAML
from ruamel.yaml.nodes import ScalarNode

from kit.sensors import ROOT, driven
from softsense.config.quick_yaml import composed

FILES = [path.read_text("utf-8") for path in sorted((ROOT / "plant_configs").glob("*.yaml"))]
PIECES = [
    *"\n\n  ::,,[]{}\"'#-?|>&*!%@`~\\\t\r\x85\xa0°μ😀",
    ": ",
    "- ",
    " #",
    "null",
    "\\/",
    "---",
]
SMALL = [
    'a: 1\nb:\n  - {c: "x\\ty", unit: °C}  # note\n  - [1, -2.5, ~]\nd: opc.tcp://h:1/x\n',
    "name: 'it''s'\nm:\n- a\n- k: v\n  l: [[1], [2]]\n",
    '{"a": [1, {"b": null}],\n "c": "d"}',
]


def shape(node):
    start, end = node.start_mark, node.end_mark
    if isinstance(node, ScalarNode):
        return node.value, str(node.tag).endswith(":null"), start.line, start.index, end.index
    inner = [[*map(shape, each)] if isinstance(each, tuple) else shape(each) for each in node.value]
    return type(node), start.line, start.index, inner


def test_usual_files_are_read_quickly_and_alike():
    texts = [*FILES, *SMALL, json.dumps(driven(), indent=1)]
    pairs = [(composed(text, 20), text) for text in texts]
    quick = [(shape(node), text) for node, text in pairs if node]
    assert [own for own, _ in quick] == [
        shape(YAML(typ="safe", pure=True).compose(t)) for _, t in quick
    ]
    assert len(quick) > 0.7 * len(texts)


def test_spoilt_files_are_read_alike_or_not_at_all():
    rng, taken = random.Random(0), 0
    for _ in range(int(os.environ.get("SOFTSENSE_SPOILT", "4000"))):
        text = rng.choice(SMALL)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice([*PIECES, ""]) + text[at + rng.randrange(2) :]
        if node := composed(text, 20):
            assert shape(node) == shape(YAML(typ="safe", pure=True).compose(text)), text
            taken += 1
    assert taken > 400


def test_deep_nesting_is_left_to_the_parser_that_refuses_it():
    assert composed("[" * 100_000 + "]" * 100_000, 20) is None
