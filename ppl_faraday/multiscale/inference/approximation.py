"""The fit's posterior: the optimiser's Gaussian, bent along the few directions where it fails.

The data see the variance of the unresolved bands, not their slope. A shallow slope soon adds too
much, while a steep one has ever less left to hand to φ_e. So that slope's posterior has a wall on
one side and a long tail on the other, and σ_e follows it along a curved valley. σ_e also trades off
against the weight of the tails, and against an error scale. No Gaussian has such a shape.

So let x = G (z − mean) be those few quantities, to first order: the bands' levels at the rows that
measure the reported σ_e, and those rows' parameters. Given x, z stays Gaussian, about its linear
regression on x. The posterior of x itself is learned as a population's is, by a small flow.

With only dozens of rows, every other direction is far from Gaussian too. A short Markov chain then
takes the flow's place.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from ppl_faraday._stats import Stream, spaced
from ppl_faraday._types import Floats
from ppl_faraday.mcmc.adaptation import Objective, adapt, transported
from ppl_faraday.mcmc.hamiltonian import short_run
from ppl_faraday.mcmc.transport import TransportMap
from ppl_faraday.multiscale.inference.optimiser import Optimiser, mirrored
from ppl_faraday.multiscale.inference.own_mean import tabulate
from ppl_faraday.multiscale.inference.scales import with_free_scales
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.priors import Role
from ppl_faraday.multiscale.parts.problem import Moments, Parameters
from ppl_faraday.multiscale.results.dispersion import ReportedDispersion, white_scatter
from ppl_faraday.multiscale.results.outcome import Draws

#: Pairs of mirrored draws: those that stand for the posterior in every prediction, and those that
#: give the parameters' intervals.
_FEW_PAIRS, _MANY_PAIRS = 8, 512

#: The draws of each of the two chains of a tiny fit.
_CHAIN_LENGTH = 200

#: A flow whose `Adapted.acceptance` is below this has not found the posterior's shape.
_LEAST_ACCEPTANCE = 0.15


class Regression(NamedTuple):
    """The regression of a Gaussian offset δ of z on x = G δ.

    Attributes:
        slopes: B, for which E[δ | x] = B x; shape (entries of z, entries of x).
        root: R, the lower Cholesky factor of x's covariance.
        scores: the matrix R⁻¹ G, which takes δ to the standard normal scores of x.
    """

    slopes: Floats
    root: Floats
    scores: Floats

    @classmethod
    def of(cls, gradients: Floats, with_x: Floats) -> "Regression":
        """From G, of shape (entries of x, entries of z), and δ's covariance `with_x`, Σ Gᵀ."""
        covariance = gradients @ with_x
        root = np.linalg.cholesky(covariance)
        return cls(np.linalg.solve(covariance, with_x.T).T, root, np.linalg.solve(root, gradients))

    def moved_to(self, offsets: Any, x: Any) -> Any:
        """The offsets, moved along the regression until they have these values of x."""
        return offsets + (x - offsets @ self.scores.T @ self.root.T) @ self.slopes.T


class Approximation:
    """The posterior about the optimiser's `mean` and `precision`, with these `frozen` predictions.

    Attributes:
        gradients: G. Its rows have the length 1, and the loosest comes first.
        transport: takes standard normal scores to x. It is None, for a linear map, until `_bend`
            has learned it.
    """

    def __init__(
        self, optimiser: Optimiser, mean: Floats, precision: Floats, frozen: Moments
    ) -> None:
        self.optimiser, self.mean, self.frozen = optimiser, mean, frozen
        rng = Stream.CURVES.rng(optimiser.seed, 0)
        self.gaussian = optimiser.gaussian(precision)
        self.gradients = self._gradients(rng)
        with_x = self.gaussian.covariance_times(self.gradients.T)
        self.regression = Regression.of(self.gradients, with_x)
        self.transport: TransportMap | None = None
        self.warnings: list[str] = []

    def _gradients(self, rng: np.random.Generator) -> Floats:
        """G, by forward differences. A quantity that is fixed by the others is left out."""
        optimiser, mean = self.optimiser, self.mean
        draws = mean + self._offsets(rng.normal(size=(63, len(mean))))
        sets = optimiser.constrain(np.vstack([mean, draws]))[0]
        quantities = _quantities(
            optimiser.data, ReportedDispersion.of(optimiser.data.rows, sets.noise)
        )

        step, central = 1e-6, sets.flat()[:1]
        slopes = optimiser.latent.jacobian(optimiser.problem(self.frozen), mean).T.tocsr()
        parts = (slopes[start : start + 256].toarray() for start in range(0, len(mean), 256))
        nudged = np.vstack([quantities(sets.with_values(central + step * part)) for part in parts])
        gradients = (nudged - quantities(sets.with_values(central))).T / step

        lengths = np.linalg.norm(gradients, axis=1)
        gradients = gradients[lengths > 1e-5] / lengths[lengths > 1e-5, None]
        if not len(gradients):
            return gradients
        triangle, order = qr(gradients.T, mode="r", pivoting=True)
        gradients = gradients[order[: np.sum(np.abs(triangle.diagonal()) > 1e-3)]]
        variances = np.sum(gradients.T * self.gaussian.covariance_times(gradients.T), axis=0)
        return gradients[np.argsort(-variances, kind="stable")]

    def _offsets(self, white: Floats) -> Floats:
        """Gaussian offsets with the scales held fixed, from standard normal rows."""
        return self.gaussian.offsets(white * ~self.optimiser.latent.entries(Role.SCALE))

    def _bend(self) -> None:
        """Learn the posterior of x."""
        if not len(self.gradients):
            return
        rng, root = Stream.CURVES.rng(self.optimiser.seed, 1), self.regression.root
        is_large = self.optimiser.is_large
        linear = TransportMap.gaussian(np.zeros(len(root)), root @ root.T)
        objective = self._objective(rng, is_large)
        rounds = (2, 4) if is_large else (4, 10)
        transport, acceptance, self._reach = adapt(objective, linear, rounds, rng, 30)
        if acceptance >= _LEAST_ACCEPTANCE:
            self.transport = transport._replace(tail=np.zeros(()))
        else:
            self.warnings.append(
                "the posterior of sigma_e is too irregular for the fit to follow, so its interval "
                "is a Gaussian's, and may be wrong. Use that of `sample --full`."
            )

    def _objective(self, rng: np.random.Generator, is_large: bool) -> Objective:
        """Minus the log posterior of x, and its gradient.

        The model's density is averaged over one mirrored pair of draws of the amplitudes, which is
        the same everywhere. If the fit `is_large`, a single draw averages over enough of the sky.
        The noise which that gives the gradient is measured against many more, and subtracted.

        The regression on x is only about right, and any error in it would narrow the posterior. So
        in a small fit, one Newton step given x follows it.
        """
        optimiser, regression = self.optimiser, self.regression
        problem = optimiser.problem(self.frozen)
        draws = optimiser.amplitude_offsets(self.gaussian, 8 if is_large else 32, rng)
        draws = regression.moved_to(draws, 0.0)
        few = draws[:1] if is_large else mirrored(draws[:1])
        by_x = optimiser.averaged(problem, self.mean, mirrored(draws))[1] @ regression.slopes
        noise = optimiser.averaged(problem, self.mean, few)[1] - by_x @ self.gradients
        noise = np.nan_to_num(noise)

        def density(offset: Floats) -> tuple[float, Floats]:
            value, gradient = optimiser.averaged(problem, self.mean + offset, few)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return -np.inf, np.zeros_like(gradient)
            return value - float(noise @ offset), gradient - noise

        def objective(x: Floats) -> tuple[float, Floats]:
            offset = regression.slopes @ x
            value, gradient = density(offset)
            if not is_large:
                newton_step = regression.moved_to(self.gaussian.covariance_times(gradient), 0.0)
                value, gradient = max(
                    (value, gradient), density(offset + newton_step), key=itemgetter(0)
                )
            return -value, -gradient @ regression.slopes

        return objective

    def sample(self, pairs: int) -> Floats:
        """Draws of z, as mirrored pairs one after the other; shape (2 pairs, entries).

        The loosest quantities decide how much structure no source resolves, which few random draws
        would get wrong. So their scores are given exactly the right covariance.
        """
        rng, regression = Stream.GUIDE.rng(self.optimiser.seed, pairs), self.regression
        offsets = self._offsets(rng.normal(size=(pairs, len(self.mean))))
        scores: Floats = rng.normal(size=(pairs, len(self.gradients)))
        scores[:, :pairs] = np.sqrt(pairs) * np.linalg.qr(scores[:, :pairs])[0]
        offsets, scores = (np.stack([x, -x], 1).reshape(2 * pairs, -1) for x in (offsets, scores))
        if self.transport is None:
            x = scores @ regression.root.T
        else:
            x = np.clip(transported(self.transport, scores)[0], *self._reach)
        return self.mean + regression.moved_to(offsets, x)

    def _chains(self) -> Floats:
        """Draws of z by two Markov chains, in the Gaussian's coordinates; (draws, entries)."""
        optimiser, gaussian = self.optimiser, self.gaussian
        problem = optimiser.problem(self.frozen)

        def objective(white: Floats) -> tuple[float, Floats]:
            z = self.mean + gaussian.offsets(white)
            density, gradient = optimiser.latent.log_density(problem, z)
            if not (np.isfinite(density) and np.isfinite(gradient).all()):
                return np.inf, np.zeros_like(white)
            return -density, -gaussian.by_white(gradient)

        white = short_run(objective, len(self.mean), _CHAIN_LENGTH, optimiser.seed)
        return self.mean + gaussian.offsets(white)

    def draws(self, *, bent: bool) -> Draws:
        """The posterior of the parameters, as a fit's results are made from it.

        Args:
            bent: False takes the Gaussian as it is, which is enough for the foreground.
        """
        optimiser = self.optimiser
        if bent and optimiser.is_tiny:
            z = self._chains()
            few = np.vstack([z.mean(axis=0), z[spaced(len(z), 2 * _FEW_PAIRS)]])
        else:
            if bent:
                self._bend()
            few = np.vstack([self.mean, self.sample(_FEW_PAIRS)])
            rng = Stream.GUIDE.rng(optimiser.seed, 0)
            z = with_free_scales(self.sample(_MANY_PAIRS), self.mean, self.gaussian, optimiser, rng)
        many, added = optimiser.constrain(z)
        own_mean = tabulate(optimiser, few[0], z)
        self.warnings += own_mean.warnings
        return Draws(
            parameters=optimiser.constrain(few)[0],
            noise=many.noise,
            offsets=np.hstack([many.offsets, own_mean.factors]),
            tabulated=own_mean.maps,
            added=added,
            latent_mean=optimiser.latent.split(self.mean),
            frozen=self.frozen,
        )


def _quantities(data: FitData, reported: ReportedDispersion) -> Callable[[Parameters], Floats]:
    """The function that gives the quantities behind x for several sets; shape (sets, quantities).

    The noise matters only if σ_e is a limit, since trusted rows have none to learn.
    """
    sources = np.flatnonzero(reported.weights[data.rows.group[data.rows.best_row]])
    features = data.basis.features(data.rows.vectors[sources[spaced(len(sources), 500)]])
    mean_column = features.columns.mean(axis=0)
    mean_layer_weights = data.basis.mean_layer_weights(features)

    def quantities(sets: Parameters) -> Floats:
        amplitudes, noise = sets.amplitudes, sets.noise
        levels = mean_column @ amplitudes.coefficients
        levels += amplitudes.knots @ mean_layer_weights.T @ amplitudes.loading[0]
        if reported.is_limit:
            table = replace(noise, log_sigma_e=np.log(white_scatter(noise))).table()
        else:
            of_phi_e = noise.log_sigma_e, noise.log_dof, noise.log_extreme, noise.log_own_share
            table = np.stack(of_phi_e, axis=-1)
        return np.hstack([levels, reported.weights @ table])

    return quantities
