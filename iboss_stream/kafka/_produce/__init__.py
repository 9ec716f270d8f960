"""Sending rows to a topic, for `iboss-stream produce`."""
