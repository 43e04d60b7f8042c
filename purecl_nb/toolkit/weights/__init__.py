"""The core's weights, for red noise, the unresolved sky, CAR and long runs."""
