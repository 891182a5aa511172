"""Dense reference algebra, built on healpy and Legendre series and on none of the fast code."""

import healpy as hp
import numpy as np
from numpy.polynomial.legendre import legval

from ppl_faraday.oppermann.sightlines import Sightlines
from ppl_faraday.oppermann.wiener import WienerFilter


def kernel(cl, nside, left, right):
    """The covariance of s between two lists of pixels."""
    left, right = (np.array(hp.pix2vec(nside, pixels)).T for pixels in (left, right))
    cosines, where = np.unique(np.round(left @ right.T, 13), return_inverse=True)
    values = legval(np.clip(cosines, -1, 1), (2 * np.arange(len(cl)) + 1) * cl / (4 * np.pi))
    return values[where].reshape(len(left), len(right))


class Problem:
    """Rows d = amplitude × s + noise, and their exact posterior."""

    def __init__(self, nside, pixels, cl, amplitude, variance, rm=None, seed=0):
        self.nside, self.pixels, self.cl = nside, pixels, cl
        self.amplitude, self.variance = amplitude, variance
        self.scale = amplitude[pixels]
        self.galactic = np.outer(self.scale, self.scale) * kernel(cl, nside, pixels, pixels)
        self.covariance = self.galactic + np.diag(variance)
        self.inverse = np.linalg.inv(self.covariance)
        white = np.random.default_rng(seed).normal(size=len(pixels))
        self.rm = np.linalg.cholesky(self.covariance) @ white if rm is None else rm
        self.alpha = self.inverse @ self.rm

    @classmethod
    def random(cls, nside, rows, seed=0):
        rng = np.random.default_rng(seed)
        npix = 12 * nside**2
        cl = 0.5 * np.maximum(np.arange(3 * nside), 1.0) ** -2.3
        sin_b = hp.pix2vec(nside, np.arange(npix))[2]
        amplitude = 8 + 150 * np.exp(-4 * np.abs(sin_b))
        variance = 40 + rng.lognormal(4, 1.2, rows)
        return cls(nside, rng.integers(npix, size=rows), cl, amplitude, variance, seed=seed)

    @classmethod
    def of_fit(cls, fit, variance=None):
        foreground = fit.foreground
        pixels = hp.ang2pix(foreground.nside, fit.column("l"), fit.column("b"), lonlat=True)
        variance = fit.column("variance") if variance is None else variance
        rm = fit.column("rm")
        return cls(foreground.nside, pixels, foreground.cl, foreground.profile, variance, rm)

    def filter(self):
        """The fast filter for the same problem."""
        return WienerFilter(
            Sightlines(self.nside, self.pixels), self.cl, self.amplitude, self.variance
        )

    def field(self, pixels):
        """The posterior mean and standard deviation of s."""
        cross = kernel(self.cl, self.nside, pixels, self.pixels) * self.scale
        prior = kernel(self.cl, self.nside, [0], [0]).item()
        return cross @ self.alpha, np.sqrt(prior - np.sum(cross @ self.inverse * cross, axis=1))

    def phi_e(self, prior):
        """The posterior mean and covariance of φ_e, whose prior variances are given."""
        return prior * self.alpha, np.diag(prior) - np.outer(prior, prior) * self.inverse


def log_likelihood(covariance, rm):
    return -0.5 * (np.linalg.slogdet(covariance)[1] + rm @ np.linalg.solve(covariance, rm))


def derivative(function, x=0.0, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
