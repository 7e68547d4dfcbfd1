"""Sensors that are fitted to history: Gaussian processes that go on learning from the lab."""
