"""Noise levels and parameters from recorded data: the work behind `softsense tune`."""
