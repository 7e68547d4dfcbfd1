"""The running service, which ties sensors to the clock, the plant and the journal."""
