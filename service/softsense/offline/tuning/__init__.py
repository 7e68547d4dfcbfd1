"""Noise figures and parameters from recorded data: the work behind `softsense tune`."""
