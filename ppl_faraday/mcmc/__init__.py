"""What every run of MCMC shares: chains, diagnostics, ArviZ, and the comparison with a fit."""
