"""The extended, unscented and moving-horizon estimators."""
