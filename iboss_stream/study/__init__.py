"""The simulation study of Wang, Yang and Stufken. `iboss-stream study` runs it."""

from iboss_stream.study._cases import simulate

__all__ = ["simulate"]
