"""How the posterior of the parameters is found: by the variational fit, or by MCMC."""
