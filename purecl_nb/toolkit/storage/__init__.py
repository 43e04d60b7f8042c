"""The files that keep settings, weights and spectra."""
