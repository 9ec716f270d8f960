"""The two statistics that are kept of the rows: cross-products by cell, and the kept rows."""
