"""What every run of NUTS shares: chains, diagnostics, ArviZ, and the comparison with a fit."""
