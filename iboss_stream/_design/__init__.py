"""What raw columns become: formulas, filters and keys."""
