"""Optimised pure pseudo-Cl estimators, after Smith & Zaldarriaga (2007)."""
