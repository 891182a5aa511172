"""The multiscale model: its NumPyro statement, its variational fit, predictions and MCMC."""
