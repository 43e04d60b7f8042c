"""Splits, pairs of channels, null tests, and errors from the data."""
