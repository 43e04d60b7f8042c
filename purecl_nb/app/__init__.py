"""Layer 5: the command and the report builder."""
