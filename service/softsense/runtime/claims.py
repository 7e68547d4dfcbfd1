"""Which sensor writes which tag. During a reload, a tag's new writer waits for its old one."""

from softsense.config.schema import SensorConfig
from softsense.config.tags import Tag

_Key = tuple[str, Tag]


class Claims:
    def __init__(self) -> None:
        self._holders: dict[_Key, object] = {}
        self._held: dict[object, tuple[SensorConfig, list[_Key]]] = {}

    def holds(self, holder: object) -> bool:
        return holder in self._held

    def take(self, holder: object, config: SensorConfig) -> Tag | None:
        """All of a sensor's written tags, in place of its earlier ones; or else none.

        Returns a tag that another still holds.
        """
        if holder in self._held and self._held[holder][0] is config:
            return None
        self.release(holder)
        opcua = config.opcua
        keys = [(opcua.endpoint, tag) for tag, _, _ in opcua.written] if opcua else []
        for key in keys:
            if key in self._holders:
                return key[1]
        self._held[holder] = config, keys
        self._holders |= dict.fromkeys(keys, holder)
        return None

    def release(self, holder: object) -> None:
        for key in self._held.pop(holder)[1] if holder in self._held else ():
            del self._holders[key]
