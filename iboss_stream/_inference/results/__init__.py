"""What a user reads from a solution: tables, tests, predictions and warnings."""
