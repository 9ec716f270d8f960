"""Tests of whether a fit and its errors can be believed."""
