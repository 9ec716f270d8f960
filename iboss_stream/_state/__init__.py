"""What stands behind a `Selector`: its options, its streams, its rows, and how they are saved."""
