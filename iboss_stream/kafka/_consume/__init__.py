"""The consuming loop, and what it does besides counting: checkpoints, commits, dead letters, health."""
