"""Checkpoints, and the file or topic that holds them.

Either store has `latest`, the furthest checkpoint of each partition, and `marks`. Those mappings are
replaced, never changed. Its writes return once they are durable. For messages, `where` names it, and `afresh`
says what a user does to start again without it.
"""
