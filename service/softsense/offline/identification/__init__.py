"""Models from recorded data: the work behind `softsense identify`."""
