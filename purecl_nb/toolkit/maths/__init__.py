"""Grids of pixels, and the faster or denser forms of the core's transforms."""
