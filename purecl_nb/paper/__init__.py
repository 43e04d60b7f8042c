"""Layer 4: what the notebooks share. Not part of the stable interface."""
