"""Dense algebra for the multiscale model, built on none of the fast code."""

from functools import lru_cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

SCALES = np.radians([40 / 4**band for band in range(7)])


@lru_cache(maxsize=2)
def correlations(left, right):
    """Each band's, for unit vectors given as bytes, so that all draws of a fit share the result."""
    chord = cdist(*(np.frombuffer(vectors).reshape(-1, 3) for vectors in (left, right)))
    return [(1 + x) * np.exp(-x) for x in (np.sqrt(3) * chord / scale for scale in SCALES)]


def covariance(left, left_amplitude, right, right_amplitude):
    """Between two sets of unit vectors, whose amplitudes have shape (points, bands)."""
    bands = correlations(*(np.asarray(vectors, float).tobytes() for vectors in (left, right)))
    total = 0
    for correlation, one, other in zip(bands, left_amplitude.T, right_amplitude.T, strict=True):
        total += np.outer(one, other) * correlation
    return total


class Exact:
    """The exact posterior given some of a fit's sources, for one set of its parameters."""

    def __init__(self, field, number=0, sources=None):
        self.field, self.parameters = field, field.parameters.draw(number)
        sources = slice(None) if sources is None else sources
        self.vectors = field.rows.vectors[sources]
        self.amplitude = self.amplitude_at(self.vectors)
        scatter, value = field.observations.as_neighbours(self.parameters.noise, field.rows)
        own = covariance(self.vectors, self.amplitude, self.vectors, self.amplitude)
        self.factor = cho_factor(own + np.diag(scatter[sources]))
        self.alpha = cho_solve(self.factor, value[sources])
        # The constant mean, and the values less it, are off by these times standard normal numbers.
        assert not field.means.given and not field.means.tabulated
        has_constant = len(field.means.constant)
        self.constant = has_constant * field.parameters.offsets[0, -1]
        self.constant_error = np.zeros(field.offsets.root.shape[1] + field.wraps.root.shape[1])
        self.constant_error[: field.offsets.root.shape[1]] = has_constant * field.offsets.root[-1]
        errors = np.hstack([x.by_source @ x.root for x in (field.offsets, field.wraps)])
        self.errors = errors[sources] + self.constant_error

    def amplitude_at(self, vectors):
        return np.exp(self.field.basis.features(vectors).log_amplitude(self.parameters.amplitudes))

    def at(self, vectors):
        """The field's mean and variance."""
        amplitude = self.amplitude_at(vectors)
        cross = covariance(self.vectors, self.amplitude, vectors, amplitude)
        weights = cho_solve(self.factor, cross)
        variance = np.sum(amplitude**2, axis=1) - np.sum(cross * weights, axis=0)
        errors = weights.T @ self.errors - self.constant_error
        return self.constant + self.alpha @ cross, variance + np.sum(errors**2, axis=1)

    def covariance(self, vectors):
        """The field's, between the positions."""
        amplitude = self.amplitude_at(vectors)
        cross = covariance(self.vectors, self.amplitude, vectors, amplitude)
        weights = cho_solve(self.factor, cross)
        errors = weights.T @ self.errors - self.constant_error
        prior = covariance(vectors, amplitude, vectors, amplitude)
        return prior - cross.T @ weights + errors @ errors.T

    def phi_e(self):
        """The mean and covariance of every source's φ_e, for Gaussian rows that share hosts."""
        rows, observations, noise = self.field.rows, self.field.observations, self.parameters.noise
        variance_e, variance = observations.variances(noise, rows)
        weight = np.where(rows.host_prior > 0, observations.host_probability, 1)
        own_share = np.exp(noise.log_own_share)[rows.group[rows.best_row[rows.primary]]]
        shared = weight * np.sqrt((1 - own_share) * variance_e)
        prior = np.outer(shared, shared) * (rows.primary[:, None] == rows.primary)
        np.fill_diagonal(prior, variance_e)
        group, _, trusted, *_ = rows.measurements(rows.best_row)
        shared = (
            np.exp(noise.log_noise_correlation)[group] * (group == group[rows.primary]) * ~trusted
        )
        shared = weight * np.sqrt(shared * variance / np.maximum(observations.noise_factor, 1))
        errors = np.outer(shared, shared) * (rows.primary[:, None] == rows.primary)
        np.fill_diagonal(errors, variance)
        galactic = covariance(self.vectors, self.amplitude, self.vectors, self.amplitude)
        gain = cho_solve(cho_factor(galactic + prior + errors), prior).T
        wrong = gain @ self.errors
        return gain @ observations.value, prior - gain @ prior + wrong @ wrong.T


def averaged(field, vectors, sources=None):
    """The field's mean and standard deviation over all draws of the parameters."""
    means, variances = np.swapaxes(
        [Exact(field, n, sources).at(vectors) for n in field.sets[1:]], 0, 1
    )
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


def scattered(size, seed):
    """Points at every separation from arcseconds to the whole sky, with their data."""
    rng = np.random.default_rng(seed)
    vectors = [0, 0, 1] + rng.normal(size=(size, 3)) * 10 ** rng.uniform(-4.5, 0.5, (size, 1))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors, rng.normal(1, 0.7, (size, 7)), rng.normal(0, 2, size), rng.normal(0, 9, size)
