"""Compiled loops for Gaussian fields and mixtures, and their plain twins."""
