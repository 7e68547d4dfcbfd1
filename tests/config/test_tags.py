import uuid

import pytest

from softsense.common.errors import InputError
from softsense.config.tags import parse_tag

GUID = "09087e75-8e5e-499b-954f-f2a9603db28a"


@pytest.mark.parametrize(
    ("text", "namespace", "identifier"),
    [
        ("i=2258", 0, 2258),
        ("ns=3;s=A;b=c d", 3, "A;b=c d"),
        ("nsu=http://a/b%3Bc;s=12", "http://a/b;c", "12"),
        (f"ns=1;g={GUID}", 1, uuid.UUID(GUID)),
        ("ns=1;b=YWI=", 1, b"ab"),
    ],
)
def test_node_id_is_read(text, namespace, identifier):
    tag = parse_tag(text)
    assert (tag.namespace, tag.identifier) == (namespace, identifier)


@pytest.mark.parametrize(
    "text",
    ["TI101", "n=3;s=X", "ns=3;s=", "ns=70000;i=1", "ns=1;i=-1", "ns=1;g=1", "ns=1;b=!", "s=a\nb"],
)
def test_typo_is_refused_and_never_read_as_another_node(text):
    with pytest.raises(InputError, match="not an OPC UA node id"):
        parse_tag(text)
