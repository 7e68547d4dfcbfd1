"""The sensor file: its schema, its errors, and the model built from it."""
