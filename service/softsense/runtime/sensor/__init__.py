"""One running sensor: its changes, its publications, and its restart from the journal."""
