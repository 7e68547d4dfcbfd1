"""Models, beliefs, and the interface that every estimator offers."""
