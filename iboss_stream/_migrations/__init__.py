"""Every reader of what earlier releases stored."""
