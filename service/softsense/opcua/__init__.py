"""The connection to the plant."""
