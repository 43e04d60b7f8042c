"""The method of Smith & Zaldarriaga (2007), in the order in which it runs.

`weights` holds W0, W1 and W2, and `multipoles` applies them to a map (section IV).
`coupling` gives the mean pseudo-bandpower, `objective` writes it as a matrix on the
weights, and `optimize` minimises it with `preconditioners` (Appendix C). `forms` sums
the bands, `estimator` decouples them, `covariance` gives their errors, and `forecast`
turns those into Table I. `results` holds what they return.
"""
