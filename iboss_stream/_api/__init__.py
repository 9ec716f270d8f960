"""The public classes and functions, and what they share."""
