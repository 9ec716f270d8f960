"""Batches of rows, and the rules that every source shares: for a cell, a feature, a record and a skip."""
