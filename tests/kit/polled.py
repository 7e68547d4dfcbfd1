"""A polled sensor whose state follows its reading closely, and the tags that it needs."""

from kit.dcs import tag
from kit.sensors import driven
from kit.services import codes, eventually

TAGS = {
    "U": ("Double", 0.0),
    "Y": ("Float", 5.0),
    "X": ("Double", 0.0),
    "Q": ("Int16", -1),
    "H": ("UInt16", 0),
}


def polled(endpoint, opcua=(), state=(), **changes):
    tags = {"quality_tag": tag("Q"), "heartbeat_tag": tag("H")}
    own = {
        "sample_time": "100ms",
        "opcua": {"endpoint": endpoint} | tags | dict(opcua),
        "states": [
            {"name": "x", "initial_std": 99, "process_std": 1, "write": tag("X")} | dict(state)
        ],
        "measurements": [
            {"name": "y", "std": 0.01, "tag": tag("Y")},
            {"name": "lab", "std": 1, "lab": True},
        ],
        "estimator": {"stale_after": "1500ms", "settle_time": "200ms"},
    }
    return driven({"tag": tag("U"), "max_hold": "1500ms"}) | own | changes


def await_quality(api, word, node=None, because=None):
    """Until the API shows it, and the DCS too if it is given. Returns the status."""

    def shown():
        status = api.status()
        in_dcs = node is None or node.get("Q") == {"good": 192, "uncertain": 64, "bad": 0}[word]
        has_reason = because is None or because in {code for code, _ in codes(status)}
        return status["quality"] == word and in_dcs and has_reason and status

    return eventually(shown, 60)
