"""The variational fit of the multiscale model, and the posterior that it leaves."""
