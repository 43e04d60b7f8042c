"""Layer 1: mathematics on plain arrays."""
