"""What needs an inverse covariance: the optimal bounds, and QML."""
