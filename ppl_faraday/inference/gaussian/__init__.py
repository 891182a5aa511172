"""Gaussian posteriors for known amplitudes and noise: neighbours, factors, solves and draws."""
