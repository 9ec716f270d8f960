"""Talking to a cluster through kafka-python: logins, questions, and fetched bytes split into messages."""
