"""Building discrete models: from continuous ones, transfer functions and regressions."""
