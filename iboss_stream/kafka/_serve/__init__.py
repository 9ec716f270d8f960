"""Answers, metrics and the page, over HTTP."""
