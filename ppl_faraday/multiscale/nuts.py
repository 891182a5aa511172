"""The whole multiscale model as a `Target`, whitened by the fit's curvature."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.linalg import lapack

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import bands
from ppl_faraday.mcmc.chains import MOST_VALUES, REPLICATES, SAMPLE_DIMS, STATISTICS
from ppl_faraday.multiscale import latent
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.guide import Ridge
from ppl_faraday.multiscale.likelihood import summed_model
from ppl_faraday.multiscale.model import NormalMixture, multiscale_model
from ppl_faraday.multiscale.priors import FACTOR_SITES
from ppl_faraday.multiscale.problem import FrozenPredictions, MultiscaleProblem, Parameters
from ppl_faraday.multiscale.variational import Variational

#: How many of the pilot chains' draws the curvature is averaged over.
_CURVATURES = 8

#: The curvature gives the factors' widths with all that they multiply held, and the slope's with
#: the factors held. Their own are wider, and a few directions too wide cost NUTS nothing.
_WIDER = 1.4

#: A small catalogue's white scatter can be measured in one mode, and all but free in another in
#: which the amplitude explains it. So its width is stretched by up to this, toward the prior's.
_WHITE_STRETCH = 2.5

#: The multipoles of `log_cl`.
MULTIPOLES = np.array([1, 4, 16, 64, 256])

_POSITIONS = 100  # at which the amplitude is kept


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FullTarget:
    """The posterior of the latent vector `mean + root @ ridge.bend(z)`.

    Attributes:
        root: large, and in need of no accuracy, so it has single precision.
        followed: the sources whose log likelihood is kept.
    """

    problem: MultiscaleProblem
    mean: Floats
    root: Floats
    ridge: Ridge
    followed: Ints
    layout: latent.Layout = field(metadata={"static": True})

    @property
    def adapts_metric(self) -> bool:
        """The fit supplies the metric."""
        return False

    def start(self, rng: np.random.Generator) -> Floats:
        """A draw from the fit's Gaussian."""
        return rng.normal(size=len(self.mean))

    def latent(self, z: Any) -> Any:
        """The latent vector."""
        return self.mean + self.root @ self.ridge.bend(z, jnp).astype(np.float32)

    def potential(self, z: Any) -> Any:
        """Minus the log posterior."""
        given = latent.sites(self.layout, self.latent(z))
        density = log_density(summed_model, (self.problem,), {}, given)[0]
        return -density - self.ridge.log_jacobian(z, jnp)

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The latent vector, and the followed sources' terms and replicates."""
        vector = self.latent(z)
        model = handlers.substitute(multiscale_model, latent.sites(self.layout, vector))
        site = handlers.trace(model).get_trace(self.problem)["rm"]
        parts = site["fn"].means, site["fn"].classes
        law = NormalMixture(*jax.tree.map(lambda x: x[:, self.followed], parts))
        key = jax.lax.bitcast_convert_type(z[0], jnp.uint32)  # a position's digits are random
        kept = {
            "latent": vector,
            "log_likelihood": law.log_prob(site["value"][self.followed]),
            "replicate": law.sample(key),
        }
        kept = {name: values.astype(jnp.float32) for name, values in kept.items()}
        return kept, self.ridge.log_jacobian(z, jnp)


def first_target(
    solver: Variational, mean: Floats, judged: FrozenPredictions, followed: Ints
) -> FullTarget:
    """The target as whitened about a fit's `mean`. Each chain has one thread."""
    rng = np.random.default_rng(0)
    guide = solver.guide(solver.curvature(mean, judged, None, rng))
    problem = replace(solver.setting.problem, judged=judged, threads=np.int32(1))
    return _whitened(solver, problem, followed, mean, solver.curvature(mean, judged, guide, rng))


def settled_target(solver: Variational, first: FullTarget, draws: Floats) -> FullTarget:
    """The same density, whitened by its mean curvature at some latent vectors drawn from it.

    The fit holds the laws at their mode, where the curvature can be far from the typical one.
    """
    rng, judged = np.random.default_rng(0), first.problem.judged
    chosen = draws[spaced(len(draws), _CURVATURES)]
    precision = sum(solver.curvature(z, judged, None, rng) for z in chosen) / _CURVATURES
    return _whitened(solver, first.problem, first.followed, draws.mean(axis=0), precision)


def _whitened(
    solver: Variational, problem: MultiscaleProblem, followed: Ints, mean: Floats, precision: Any
) -> FullTarget:
    root = np.ascontiguousarray(lapack.dtrtri(solver.guide(precision).root, True)[0].T, np.float32)
    root[:, latent.marked(solver.layout, FACTOR_SITES)] *= _WIDER
    white = latent.marked(solver.layout, ("white_raw",))
    root[:, white] *= np.clip(1 / root.diagonal()[white], 1, _WHITE_STRETCH)
    ridge = solver.ridge(mean, precision)
    ridge = ridge._replace(curve=ridge.curve * _WIDER)
    return FullTarget(problem, mean, root, ridge, followed, solver.layout)


def full_groups(
    setting: FitData,
    parameters: Parameters,
    draws: dict[str, np.ndarray],
    followed: Ints,
    attrs: dict[str, Any],
) -> dict[str, xr.Dataset]:
    """Label the `draws` (chains, draws, ...), whose `parameters` lie along one first axis.

    Args:
        followed: the sources whose terms the chains have kept.
    """
    rows, (chains, length) = setting.rows, draws["energy"].shape
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}

    def labelled(values: Floats, *dims: str) -> tuple[tuple[str, ...], Floats]:
        return (*SAMPLE_DIMS, *dims), values.reshape(chains, length, *values.shape[1:])

    level, shares, amplitude = _amplitudes(setting, parameters)
    posterior = {
        "sigma_e": labelled(setting.reported(parameters.law).draws),
        "level": labelled(level, "band"),
        "log_cl": labelled(np.log(shares @ bands.spectra(MULTIPOLES[-1])[:, MULTIPOLES]), "ell"),
    }
    attrs = attrs | {"plot_variables": "sigma_e " * setting.samples_sigma_e + "level"}
    kept, repeats = spaced(len(followed), MOST_VALUES // len(level)), spaced(length, REPLICATES)
    by_source, best = (*SAMPLE_DIMS, "source"), {"source": rows.leader[followed[kept]]}
    groups = {
        "posterior": xr.Dataset(
            posterior, steps | {"band": bands.SCALES, "ell": MULTIPOLES}, attrs
        ),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, draws[name]) for name in STATISTICS}, steps
        ),
        "log_likelihood": xr.Dataset(
            {"rm": (by_source, draws["log_likelihood"][..., kept])}, steps | best
        ),
        "observed_data": xr.Dataset({"rm": ("source", rows.rm[best["source"]])}, best),
        "posterior_predictive": xr.Dataset(
            {"rm": (by_source, draws["replicate"][:, repeats][..., kept])},
            steps | {"draw": repeats} | best,
        ),
        "latent": xr.Dataset(
            {
                "z": ((*SAMPLE_DIMS, "entry"), draws["latent"]),
                "log_amplitude": labelled(amplitude, "position"),
            },
            steps,
        ),
    }
    if setting.model.noise == "learned":
        names = ["sigma_e", "error_scale", "floor"]
        names += ["dof"] * (setting.model.extragalactic == "student")
        logs = {name: getattr(parameters.law, f"log_{name}") for name in names}
        groups["catalogs"] = xr.Dataset(
            {
                name: labelled(np.exp(values[:, setting.groups.entries]), "catalog")
                for name, values in logs.items()
            },
            steps | {"catalog": setting.groups.names},
        )
    return groups


def _amplitudes(setting: FitData, parameters: Parameters) -> list[Floats]:
    """For each draw, the bands' levels and shares, and the whole log amplitude at some sources."""
    typical = setting.rows.typical
    features, shown, found = setting.basis.features(typical), spaced(len(typical), _POSITIONS), []
    for number in range(len(parameters.law.log_sigma_e)):
        log_amplitude = features.log_amplitude(parameters.draw(number).amplitudes)
        variances = np.exp(2 * log_amplitude)
        total, shares = variances.sum(axis=1), bands.shares(variances)
        found.append((log_amplitude.mean(axis=0), shares, np.log(total[shown]) / 2))
    return [np.array(values) for values in zip(*found, strict=True)]
