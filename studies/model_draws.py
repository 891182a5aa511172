"""Extragalactic RMs drawn from the model itself, for the studies of calibration."""

import numpy as np


def phi_e_of_hosts(mixture, primary, probability, own_share, rng):
    """φ_e of each source, which shares its `primary`'s host with some `probability`.

    The components of a host have one class of the `mixture`, and all of their variance in common
    but for the `own_share`.
    """
    variance, log_weight = np.asarray(mixture.variance), np.asarray(mixture.log_weight)
    sources = np.arange(len(primary))
    host = np.where(rng.random(len(primary)) < probability, primary, sources)
    chosen = np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=0)[host]
    shared, own = rng.normal(size=(2, len(primary)))
    unit = np.sqrt(1 - own_share) * shared[host] + np.sqrt(own_share) * own
    return np.sqrt(variance[chosen, sources]) * unit
