"""Reading the sensor files again, while their sensors run."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from softsense.common.errors import InputError, listed
from softsense.common.log_fields import about
from softsense.config.document import read_source
from softsense.config.ids import digest
from softsense.config.loader import load_text, sensor_files
from softsense.config.opcua import ClashError, check_together
from softsense.config.schema import SensorConfig
from softsense.offline.diagnosis import warnings_of

log = logging.getLogger(__name__)


@dataclass
class Reloaded:
    problems: dict[Path, str]
    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)

    def log(self) -> None:
        for path, problem in self.problems.items():
            log.error("Not reloaded: %s", problem, extra=about("reload_failed", str(path)))
        parts = {"added": self.added, "changed": self.changed, "removed": self.removed}
        summary = "; ".join(f"{what} {listed(names)}" for what, names in parts.items() if names)
        log.info("Reloaded: %s.", summary or "no sensor changed", extra=about("reloaded"))


def reread(
    paths: Sequence[Path], running: Sequence[SensorConfig]
) -> tuple[list[SensorConfig], dict[Path, str]]:
    """The sensors that should run, with the very same object for each that stays as it is."""
    old, problems = {config.path: config for config in running}, dict[Path, str]()
    try:
        files = sensor_files(paths) if paths else list(old)
    except InputError as error:  # such as a share that is not mounted, which must stop nothing
        return list(running), dict.fromkeys(old, str(error))
    configs: dict[Path, SensorConfig] = {}
    for file in files:
        try:
            configs[file] = _reread(file, old.get(file))
        except InputError as error:
            problems[file] = str(error)
            configs |= {file: old[file]} if file in old else {}
    if problems.keys() - old.keys():  # a bad new file may be an old one under another name
        names = {config.name for config in configs.values()}
        configs = {p: c for p, c in old.items() if p not in files and c.name not in names} | configs
    excused = set[Path]()
    while True:
        try:
            check_together([c for path, c in configs.items() if path not in excused], to_run=True)
        except ClashError as error:
            new = [config.path for config in error.sensors if config is not old.get(config.path)]
            file = (new or [error.sensors[-1].path])[-1]
            problems.setdefault(file, str(error))
            if not new:  # both run already, and only one of them gets to write
                excused.add(file)
            elif file in old:
                configs[file] = old[file]
            else:
                del configs[file]
        else:
            break
    for config in (config for config in configs.values() if config is not old.get(config.path)):
        for warning in warnings_of(config):
            log.warning("%s", warning)
    return list(configs.values()), problems


def _reread(file: Path, old: SensorConfig | None) -> SensorConfig:
    text = read_source(file)
    if old is None or old.text_id != digest(text):
        return load_text(file, text)
    session = old.session
    if not (session and (session.certificate or session.password)):
        return old
    new = load_text(file, text)  # for the files that it names
    return old if new.opcua == old.opcua else new
