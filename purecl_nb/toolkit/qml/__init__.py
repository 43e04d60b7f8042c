"""What needs an inverse covariance: QML, and the optimal bound."""
