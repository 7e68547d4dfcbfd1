"""The example plants, and their sensor files."""

from pathlib import Path

from softsense.config.errors import InputError, quoted, suggestion
from softsense_simulators.reactor import Reactor

PLANTS = {"reactor": Reactor}


def example_file(plant: str) -> Path:
    """The sensor file of an example plant: in the installed package, or else in the checkout."""
    if plant not in PLANTS:
        raise InputError(f"{quoted(plant)} is not an example plant. {suggestion(plant, PLANTS)}")
    package = Path(__file__).parents[1]
    installed = package / "plant_configs"
    return (
        installed if installed.is_dir() else package.parents[1] / "plant_configs"
    ) / f"{plant}.yaml"
