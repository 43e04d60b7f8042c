"""Layer 3: weights, estimators, their errors and forecasts."""
