"""Records, frames, files and formulas, each turned into a `Batch`."""
