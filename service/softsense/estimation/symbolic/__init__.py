"""Nonlinear models in CasADi: their values, Jacobians and integration."""
