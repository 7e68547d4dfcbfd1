"""`softsense check`."""

import json
from pathlib import Path

from softsense.config.errors import listed
from softsense.config.loader import load_sensors
from softsense.config.schema import SensorConfig
from softsense.config.times import format_duration


def check_sensors(paths: list[Path], *, as_json: bool) -> None:
    configs = load_sensors(paths)
    if as_json:
        sensors = [
            {"name": c.name, "states": [s.name for s in c.states], "warnings": c.warnings}
            for c in configs
        ]
        print(json.dumps({"sensors": sensors}))
    else:
        print("\n\n".join(map(_describe, configs)))


def _describe(config: SensorConfig) -> str:
    source = f"polled from {config.opcua.endpoint}" if config.opcua else "pushed over HTTP"
    rows = {
        "samples": f"every {format_duration(config.sample_time)}, {source}",
        "inputs": listed(s.name for s in config.inputs),
        "states": listed(s.name for s in config.states),
        "online": listed(s.name for s in config.measurements if not s.lab),
        "lab": listed(config.labs),
        "outputs": listed(s.name for s in config.outputs),
        "window": f"{format_duration(config.window)} ({config.window_samples:,} samples)",
    }
    return "\n".join(
        [f"{config.name} is valid."]
        + [f"  {label:8} {text}" for label, text in rows.items() if text]
        + [f"  warning  {warning}" for warning in config.warnings]
    )
