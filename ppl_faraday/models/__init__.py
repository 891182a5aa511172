"""Priors and settings, the NumPyro model, and simulation."""
