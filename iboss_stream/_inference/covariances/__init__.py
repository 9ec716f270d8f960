"""The ways to replace the classic standard errors of a fit."""
