"""Warnings for maps that contradict what was said of them."""
