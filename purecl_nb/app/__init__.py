"""The commands, and what they need to run notebooks and build pages."""
