"""Fields on the sphere: transforms, spectra, kernels and latitude profiles."""
