"""Layer 2: what a user describes, and the readers of their files."""
