"""Event times, the grid of panes, and the clock that closes windows."""
