"""One soft sensor: grid, window, lab replay and quality. No clock and no I/O."""
