"""Lab results on their way to a running sensor."""
