"""The same estimator for several channels, each with several splits."""
