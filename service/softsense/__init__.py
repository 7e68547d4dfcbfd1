"""Soft sensors for process plants. The public Python is `softsense.estimation`."""

__all__ = ["__version__"]
__version__ = "0.1.0"
