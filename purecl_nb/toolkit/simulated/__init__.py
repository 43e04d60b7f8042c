"""What the engine does for a filter that is known only from simulated skies."""
