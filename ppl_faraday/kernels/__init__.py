"""Compiled loops for Gaussian fields, and mixtures of Gaussians.

Most of them do one thing many times: they predict a Gaussian field at a target from the noisy
values y of its n neighbours, which is called kriging. With K the covariance of y, k the covariance
of y with the field at the target, and k₀ the field's prior variance there,

    mean = kᵀK⁻¹y,    variance = k₀ − kᵀK⁻¹k.

The modules, from the lowest level up:

    compiling, lanes    numba's options, and vector arithmetic on eight problems at once
    cholesky            the two formulas above, for eight systems at once
    tree, neighbours    the choice of each target's neighbours
    isotropic           the covariance of the paper's field, and kriging with it
    bands               the covariance of the multiscale field
    shared_neighbours   the work that nearby targets of that field have in common
    band_solves         kriging of the multiscale field, and the derivation of its gradient
    kriging             that on all threads, or for many draws of the parameters
    prior_factor        a square root of that field's covariance, for joint draws
    graph               a faster form, for neighbours that stay the same from call to call
    backend             `graph` as a likelihood calls it, in NumPy
    jax_runtime         how compiled functions become operations of JAX
    jax_backend         `backend` as such operations, beside the same calculation in plain JAX

The others describe φ_e and the noise:

    mixture             mixtures of Gaussians
    factored            the same, kept as a few small tables where many rows are of one kind
    class_sums          the compiled loop that gives the density of those, and its gradient
    reporting           what a catalogue's wraps and gap make of a mixture

The compiled loops check no bounds, and mostly write into arrays that the caller provides. They cast
indices to unsigned integers so that numba omits its test for a negative index.
"""
