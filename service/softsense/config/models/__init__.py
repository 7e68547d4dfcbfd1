"""The `model` section: a module for each type, and the parts that they share."""
