"""Gains that are worked out in advance: Riccati equations, observers and regulators."""
