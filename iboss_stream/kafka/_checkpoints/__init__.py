"""Checkpoints, and the file or topic that holds them."""
