"""Soft sensors for process plants. These names and `softsense.estimation` are public."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from softsense.client import Client, Forecast, Model, ServiceError, State

__all__ = ["Client", "Forecast", "Model", "ServiceError", "State", "__version__"]
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Import the client late, so that nothing else pays for it."""
    if name not in __all__:
        raise AttributeError(f"module 'softsense' has no attribute {name!r}")
    from softsense import client

    return getattr(client, name)
