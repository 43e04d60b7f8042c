"""The files that keep weights and spectra."""
