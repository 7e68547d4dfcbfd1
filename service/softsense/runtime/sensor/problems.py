"""What is wrong with a running sensor's tags and files. Each is logged once, when it starts."""

import logging

from softsense.common.log_fields import about
from softsense.sensor.quality import Reason

log = logging.getLogger(__name__)


class Problems(dict[tuple[str, str], Reason]):
    """By code, and by tag or file."""

    def __init__(self, sensor: str) -> None:
        self._sensor = sensor

    def note_tag(self, code: str, tag: str, signal: str | None, problem: str | None) -> None:
        """Its end is logged too."""
        if problem is not None:
            verb = "read" if code == "read_failed" else "written"
            self.note(code, tag, signal, f"{tag} cannot be {verb}: {problem}.")
        elif self.pop((code, tag), None) is not None:
            fields = about("tag_recovered", tag, self._sensor)
            log.info("%s: %s works again.", self._sensor, tag, extra=fields)

    def note(self, code: str, subject: str, signal: str | None, message: str | None) -> None:
        """It ends when there is no `message`."""
        if message is None:
            self.pop((code, subject), None)
            return
        message = message.encode(errors="replace").decode()  # a file's name may be any bytes
        if (code, subject) not in self:
            log.warning("%s: %s", self._sensor, message, extra=about(code, subject, self._sensor))
        self[code, subject] = Reason(code, signal, message)

    def forget(self, code: str) -> None:
        for key in [key for key in self if key[0] == code]:
            del self[key]
