"""Running a sensor over recorded data."""
