"""The compiled loops that update the statistics."""
