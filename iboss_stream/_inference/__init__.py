"""Least squares, estimates and diagnostics: pure functions of the kept rows and the sums."""
