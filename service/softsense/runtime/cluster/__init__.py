"""Several instances on one journal."""
