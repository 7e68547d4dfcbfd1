"""System identification: dynamic models from regular measurements."""
