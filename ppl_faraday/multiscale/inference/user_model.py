"""A user's own NumPyro function of the problem, which wraps `multiscale_model`.

It is checked before any long work, and its latent sites are moved to coordinates in which their
priors have about unit width, like the model's own.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, biject_to
from numpyro.primitives import _PYRO_STACK, Messenger

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.files import fingerprint
from ppl_faraday.kernels.jax_runtime import double_precision, serial_jit
from ppl_faraday.mcmc.sites import PRIOR_DRAWS, centre_and_scale
from ppl_faraday.multiscale.inference.latent import LatentModel, inspect_trace, is_latent
from ppl_faraday.multiscale.model import RowDistribution, multiscale_model
from ppl_faraday.multiscale.parts.priors import Hints, Role
from ppl_faraday.multiscale.parts.problem import MultiscaleProblem

#: An added site with more entries than this is sampled, but not reported.
MOST_REPORTED = 1000

#: A run of MCMC uses these names for its own variables and dimensions.
_RESERVED = ("chain", "draw", "band", "ell", "log_cl")


class _Given(Messenger):
    """Counts a site whose value the user's function has substituted as observed.

    Attributes:
        conditioned, substituted: the names that those two handlers hold inside the function.
            NumPyro ignores any that it cannot use, which would go unnoticed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.conditioned: set[str] = set()
        self.substituted: set[str] = set()
        super().__init__(function)

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and msg["value"] is not None:
            msg["is_observed"] = True
        for handler in _PYRO_STACK[_PYRO_STACK.index(self) :]:
            if isinstance(handler, handlers.condition):
                self.conditioned.update(handler.data or ())
            elif isinstance(handler, handlers.substitute):
                self.substituted.update(handler.data or ())


@dataclass(frozen=True)
class _Standardised:
    """The user's function, with each of its own latent sites x drawn as T(centre + scale z).

    T maps the real numbers onto the site's support, z is a new site, and x becomes deterministic.

    Attributes:
        coordinates: each such site's centre and scale.
        token: JAX keeps compiled code for equal functions. This makes every use a new function,
            since it may read variables that have changed since its last use.
    """

    function: Callable[..., Any] = field(compare=False)
    coordinates: dict[str, tuple[Floats, Floats]] = field(compare=False)
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self, problem: MultiscaleProblem) -> Any:
        return handlers.reparam(_Given(self.function), self._choose)(problem)

    def _choose(self, site: Any) -> Any:
        if not is_latent(site) or site["name"] not in self.coordinates:
            return None
        return partial(self._draw, site["kwargs"]["sample_shape"])

    def _draw(self, sample_shape: tuple[int, ...], name: str, prior: Any, _: None) -> Any:
        steps = [AffineTransform(*self.coordinates[name]), biject_to(prior.support)]
        transform = ComposeTransform(steps)
        unit = dist.TransformedDistribution(prior.expand_by(sample_shape), transform.inv)
        z = numpyro.sample(f"{name}_standardised", unit, infer={"hints": Hints(Role.NOISE)})
        return None, transform(z)


def latent_model(function: Callable[..., Any] | None, problem: MultiscaleProblem) -> LatentModel:
    """A user's function as the fit and MCMC take it, or without one `multiscale_model`."""
    if function is None:
        return LatentModel.of(multiscale_model, problem)
    try:
        ours = inspect_trace(multiscale_model, problem, lambda _, trace: set(trace))
        given = _Given(function)
        added = inspect_trace(given, problem, partial(_check, given, ours))
        standardised = _Standardised(function, _prior_coordinates(function, problem))
        model = LatentModel.of(standardised, problem, added)
        if not model.size:
            raise InputError("it holds every site fixed, so there is nothing to fit.")
        _check_finite(model, problem)
    except Exception as error:
        raise InputError(f"numpyro_model cannot be used: {_cause(error)}") from error
    return model


def _cause(error: Exception) -> str:
    """Why the function failed, with a remedy for the usual mistakes."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, jax.errors.JAXTypeError):
        remedy = (
            " It is compiled, so the sites' values and the problem's arrays are JAX's: use "
            "jax.numpy on them, and jnp.where in place of `if`."
        )
    elif "JVP" in str(error) or "forward-mode" in str(error):
        remedy = (
            " A factor needs second derivatives, which the compiled likelihood lacks. If it uses "
            "that likelihood, pass compiled=False to multiscale_model."
        )
    else:
        remedy = " It is called with one argument, the problem." * isinstance(error, TypeError)
    first_line = str(error).partition("\n")[0].rstrip(".")
    return f"it raised {type(error).__name__}: {first_line}.{remedy}"


def _check(given: _Given, ours: set[str], problem: Any, trace: dict[str, Any]) -> tuple[str, ...]:
    """Refuse a trace that the fit cannot follow, and return the added sites to report."""
    _check_rows(problem, trace)
    for name in sorted(given.conditioned | given.substituted):
        if name not in trace:
            raise InputError(f"it gives a value to {name!r}, but there is no such site.")
        if name == "level":
            raise InputError(
                "'level' is a mean over the sources, and cannot be given a value. Add a narrow "
                "factor on it, or condition level_raw and steps_raw."
            )
        if name in given.conditioned and trace[name]["type"] == "deterministic":
            raise InputError(
                f"it conditions {name!r}, which is deterministic, and NumPyro would ignore that. "
                "To hold it fixed, use numpyro.handlers.substitute."
            )
    added = []
    for name, site in trace.items():
        if site["type"] in ("param", "mutable"):
            raise InputError(f"{name!r} has no prior. Declare it with numpyro.sample.")
        if is_latent(site) and site["fn"].support.is_discrete:
            raise InputError(f"the site {name!r} is discrete. Sum over its values in a factor.")
        if name in _RESERVED:
            raise InputError(f"the name {name!r} is taken. Rename that site.")
        has_value = is_latent(site) or site["type"] == "deterministic"
        if has_value and name not in ours and np.size(site["value"]) <= MOST_REPORTED:
            added.append(name)
    return tuple(added)


def _check_rows(problem: MultiscaleProblem, trace: dict[str, Any]) -> None:
    """Every prediction rests on the rows as `multiscale_model` observes them, so they must stay."""
    sites = [site for site in trace.values() if isinstance(site.get("fn"), RowDistribution)]
    intact = all(
        site["is_observed"]
        and site["value"] is site["fn"].observed
        and site["scale"] is None
        and site["fn"].likelihood.problem.rows is problem.rows
        for site in sites
    )
    if not intact or len(sites) != 1 + bool(len(problem.rows.repeats)):
        raise InputError(
            "it must call multiscale_model(problem) once, and leave the observed sites `rm` and "
            "`rm_repeat` as they are, since the maps are predicted from those rows. To change or "
            "leave out rows, edit the catalogue."
        )


def _prior_coordinates(
    function: Callable[..., Any], problem: MultiscaleProblem
) -> dict[str, tuple[Floats, Floats]]:
    """The centre and scale of each added latent site's prior, once it is unconstrained."""

    def draw(problem: MultiscaleProblem, key: jax.Array) -> dict[str, Any]:
        try:
            trace = handlers.trace(handlers.seed(_Given(function), key)).get_trace(problem)
        except NotImplementedError as error:
            raise InputError(
                "one of its priors cannot be drawn from. Give every site a proper prior."
            ) from error
        return {
            name: biject_to(site["fn"].support).inv(site["value"])
            for name, site in trace.items()
            if is_latent(site) and "hints" not in site["infer"]
        }

    @serial_jit
    def draws(problem: MultiscaleProblem) -> dict[str, Any]:
        keys = jax.random.split(jax.random.key(0, impl="rbg"), PRIOR_DRAWS)
        return jax.lax.map(partial(draw, problem), keys)

    with double_precision():
        return {name: centre_and_scale(x) for name, x in jax.device_get(draws(problem)).items()}


def _check_finite(model: LatentModel, problem: MultiscaleProblem) -> None:
    """Refuse a density that is not finite at the centre of the priors, where a fit starts."""
    centre = np.zeros(model.size)
    terms, curvature = model.prior_terms(problem, centre, np.ones(model.size))
    broken = [name for name, value in terms.items() if not np.isfinite(value)]
    if broken or not np.isfinite(curvature).all():
        what = f"the log density of {broken[0]!r}" if broken else "a derivative of its density"
        raise InputError(
            f"{what} is not finite at the medians of the priors. Look for a hard bound, or for a "
            "root, logarithm or power of zero or of a negative number."
        )


def describe(
    function: Callable[..., Any], model: LatentModel, problem: MultiscaleProblem
) -> dict[str, str]:
    """A function's `name`, and a `fingerprint` of its sites and of its values at one random z.

    A fit cannot save the function itself. This tells whether a later one is the same.
    """
    z = np.random.default_rng(0).normal(0, 0.3, model.size)
    terms = model.prior_terms(problem, z, z)[0]
    parameters = model.constrain(problem, z[None])[0]
    numbers = [*terms.values(), np.abs(parameters.flat()).sum()]
    text = " ".join([repr(model.shapes), *(f"{number:.8g}" for number in numbers)])
    name = getattr(function, "__name__", type(function).__name__)
    return {"name": name, "fingerprint": fingerprint(text.encode())}
