"""The model d = F s + n: its covariance, aliasing, simulations and mean response."""
