"""Gaussian solves, empirical Bayes, NUTS and their comparison."""
