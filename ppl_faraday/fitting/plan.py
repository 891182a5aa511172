"""All that decides a fit's result, and what `fit` asks of the engine of either model."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats
from ppl_faraday._version import __version__
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.files import fingerprint
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.posterior import BatchMap, JointPosterior, Posterior
from ppl_faraday.settings.model import Model, model_to_dict
from ppl_faraday.settings.surveys import check_surveys

#: `draw_samples`, bound to a fit's store and settings.
Draw = Callable[..., bool]

#: The smallest error that a row is given, in rad/m².
SMALLEST_ERROR = 1e-3


class Template(NamedTuple):
    """A map in Galactic coordinates and RING order, and a checksum of its values."""

    name: str
    sha256: str
    values: Floats


def prepare(catalog: Catalog, model: Model, seed: int) -> tuple[Catalog, str]:
    """The rows as the model's fit sees them, and the name of its split."""
    for scale in model.error_scales:
        catalog = scale.apply(catalog)
    if not len(catalog):
        raise InputError("the catalogue has no rows.")
    check_surveys(model.surveys, catalog)
    return apply_split(catalog, model.split, seed, model.trust)


@dataclass(frozen=True, eq=False)
class Plan:
    """One fit, which can be sent to another machine.

    Attributes:
        catalog, split: as `prepare` returns them.
        start: an earlier fit of the same model, which the iteration begins from.
        numpyro_model: a user's function, in place of `multiscale_model`.
        function_description: its name and fingerprint, once an engine has tried it.
        against: by name, the columns against which the residuals are shown.
        means: the signed maps of the foreground's mean.
    """

    catalog: Catalog
    split: str
    model: Model
    templates: tuple[Template, ...]
    samples: int
    seed: int
    start: Fit | None = None
    numpyro_model: Callable[..., Any] | None = None
    function_description: dict[str, str] | None = None
    against: dict[str, Floats] = field(default_factory=dict)
    means: tuple[Template, ...] = ()

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides the result, in plain types."""
        rows, digest = self.catalog, hashlib.sha256()
        groups = np.unique(rows.catalog, return_inverse=True)[1]
        for values in rows.l, rows.b, rows.rm, rows.rm_err, rows.vip, groups:
            digest.update(np.asarray(values, "<f8").tobytes())
        for optional in rows.tile, rows.polarisation:
            digest.update(b"" if optional is None else optional.tobytes())
        return {
            "input rows": digest.hexdigest(),
            **model_to_dict(self.model),
            "templates": [template.sha256 for template in self.templates],
            "means": [mean.sha256 for mean in self.means],
            "match radius": float(rows.match_radius),
            "position errors": dict(rows.position_errors or {}),
            "samples": self.samples,
            "seed": self.seed,
            "start": self.start and self.start.summary["fingerprint"],
            "numpyro_model": self.function_description and self.function_description["fingerprint"],
            "package version": __version__,
        }

    @property
    def fingerprint(self) -> str:
        """A short hash of the `identity`."""
        return fingerprint(json.dumps(self.identity, sort_keys=True).encode())


class Outcome(NamedTuple):
    """A solver's part of the result.

    Attributes:
        summary: its keys of summary.json, among them `sigma_e` and `converged`.
        joint: what the samples were drawn from.
        multiscale: the posterior, if the maps and the table are not enough to rebuild it.
        notes: what it assumed about the rows.
    """

    foreground: Foreground
    sources: Table
    summary: dict[str, Any]
    warnings: list[str]
    joint: JointPosterior
    multiscale: Posterior | None = None
    notes: tuple[str, ...] = ()


class Solver(Protocol):
    """An iteration over states. Each is a dataclass of arrays, whose `history` starts with σ_e."""

    def first_state(self) -> Any:
        """The state before any step."""

    def iterate(self, state: Any) -> Iterator[Any]:
        """Yield the state after each step, until it converges or reaches the step limit."""


class Engine(Protocol):
    """One fit's solver and the results that its last state gives.

    The static methods answer all else that depends on the kind of model, so that nothing outside
    an engine has to ask which model is being fitted.
    """

    def __init__(self, plan: Plan) -> None: ...

    @property
    def plan(self) -> Plan:
        """The plan, completed by what only the engine can know."""

    @staticmethod
    def check(model: Model, start: Fit | None, numpyro_model: object) -> None:
        """Refuse a setting, or a fit to start from, that this kind of model cannot use."""

    @staticmethod
    def memory(plan: Plan) -> float:
        """About how many bytes the fit needs."""

    @staticmethod
    def for_scoring(model: Model) -> Model:
        """The cheapest model that predicts held-out rows exactly as `model` does."""

    @staticmethod
    def with_papers_density(model: Model) -> Model | None:
        """The model with σ_e from the paper's own density, or None if it has no such choice."""

    @property
    def solver(self) -> Solver:
        """The iteration."""

    @property
    def state_type(self) -> type:
        """The class of its states."""

    def finish(self, state: Any, draw: Draw, spread: BatchMap) -> Outcome:
        """The maps, the table of sources and the summary, having drawn the samples."""


def check_start(start: Fit, model: Model, *names: str) -> None:
    """Refuse to start from a fit of another model, or with another value of one of `names`."""
    for name in "noise", "amplitude", "extragalactic", *names:
        if getattr(start.model, name) != getattr(model, name):
            raise InputError(
                f"the fit to start from has {name} {getattr(start.model, name)}, and this one "
                f"{getattr(model, name)}. Give it the same model options, or drop --start."
            )
