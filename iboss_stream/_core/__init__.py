"""The cascade, the uniform sample, the sums and the container they are saved in. NumPy and numba only."""
