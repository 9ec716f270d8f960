"""One-pass linear regression on endless streams by IBOSS."""
