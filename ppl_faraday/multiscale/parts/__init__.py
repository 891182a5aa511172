"""What the model is made of: amplitudes, noise, priors, the likelihood and its data."""
