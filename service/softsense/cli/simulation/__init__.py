"""The commands that run simulated plants."""
