"""Formats whose columns have types: Parquet, Arrow and .npy."""
