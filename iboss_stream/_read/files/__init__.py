"""Files as batches. `read.py` finds the format, whose reader is a `table.Table`."""
