"""What a model can do: stability, observability, and the consistency of a filter."""
