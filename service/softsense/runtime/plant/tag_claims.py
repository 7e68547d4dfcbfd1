"""Which sensor writes which tag. During a reload, a tag's new writer waits for its old one."""

from softsense.config.schema import SensorConfig, digest
from softsense.config.tags import Tag


def keys_of(config: SensorConfig) -> list[str]:
    """A name for each tag that it writes, which is the same on every instance."""
    tags = config.written_tags
    return [digest(config.endpoint, tag.namespace, tag.identifier, tag.element) for tag in tags]


class Claims:
    def __init__(self) -> None:
        self._holders: dict[str, object] = {}
        self.elsewhere: set[str] = set()  # written by other instances
        self._held: dict[object, tuple[SensorConfig, list[str]]] = {}

    def holds(self, holder: object) -> bool:
        return holder in self._held

    def take(self, holder: object, config: SensorConfig) -> Tag | None:
        """All of a sensor's written tags, in place of its earlier ones; or else none.

        Returns a tag that another still holds.
        """
        if holder in self._held and self._held[holder][0] is config:
            return None
        self.release(holder)
        keys = keys_of(config)
        for key, tag in zip(keys, config.written_tags, strict=True):
            if key in self._holders or key in self.elsewhere:
                return tag
        self._held[holder] = config, keys
        self._holders |= dict.fromkeys(keys, holder)
        return None

    def release(self, holder: object) -> None:
        for key in self._held.pop(holder)[1] if holder in self._held else ():
            del self._holders[key]
