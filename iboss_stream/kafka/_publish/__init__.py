"""Results for the output topic and for `on_window`."""
