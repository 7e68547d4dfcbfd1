"""Which sensor writes which tag. During a reload, a tag's new writer waits for its old one."""

from collections.abc import Sequence

from softsense.config.ids import digest
from softsense.config.schema import SensorConfig
from softsense.config.tags import Tag


def keys_of(config: SensorConfig) -> list[str]:
    """A name for each tag that it writes, which is the same on every instance."""
    return [_key(config, tag) for tag in config.written_tags]


def _key(config: SensorConfig, tag: Tag) -> str:
    return digest(config.endpoint, tag.namespace, tag.identifier, tag.element)


class Claims:
    def __init__(self) -> None:
        self._holders: dict[str, object] = {}
        self.elsewhere: set[str] = set()  # written by other instances
        self._held: dict[object, tuple[SensorConfig, Sequence[str], set[str]]] = {}

    def holds(self, holder: object) -> bool:
        return holder in self._held

    def take(
        self, holder: object, config: SensorConfig, uris: Sequence[str]
    ) -> tuple[Tag, str] | None:
        """All of a sensor's written tags, in place of its earlier ones; or else none.

        `uris` are the server's namespaces. Returns a tag that it cannot have, and why.
        """
        held = self._held.get(holder)
        if held and held[0] is config and (held[1] is uris or not uris):
            return None
        self.release(holder)
        keys, own = set[str](), {signal.tag for signal in config.sampled}
        for tag in config.written_tags:
            spellings = tag.spellings(uris)
            names = {_key(config, each) for each in spellings}
            if spellings & own:
                return tag, "this sensor uses it under another spelling too"
            if names & self._holders.keys() or names & self.elsewhere:
                return tag, "another sensor still writes it"
            keys |= names
            own.add(tag)
        self._held[holder] = config, uris, keys
        self._holders |= dict.fromkeys(keys, holder)
        return None

    def release(self, holder: object) -> None:
        for key in self._held.pop(holder)[2] if holder in self._held else ():
            del self._holders[key]
