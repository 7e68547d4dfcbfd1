"""The journal: samples, lab results and checkpoints, kept durably."""
