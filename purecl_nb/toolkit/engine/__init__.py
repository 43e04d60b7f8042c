"""Quadratic forms between any number of maps: their means and their covariance."""
