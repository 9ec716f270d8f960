"""JSON Lines, arrays of records, and tables inside an object."""
