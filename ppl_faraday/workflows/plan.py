"""Everything that decides a fit's result, checked before any work is done."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_faraday._checks import check_count
from ppl_faraday._version import __version__
from ppl_faraday.catalog.read import ZeroErrors
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike, fingerprint
from ppl_faraday.models.model_file import model_to_dict, read_model
from ppl_faraday.models.settings import NAMED_MODELS, Model
from ppl_faraday.models.sources import SMALLEST_ERROR
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.templates import Template, read_template


def resolve_model(model: Model | PathLike | None, **overrides: Any) -> Model:
    """The model, by name or from its file if need be, with the overrides that are not None."""
    if not isinstance(model, Model):
        name = "paper" if model is None else os.fspath(model)
        named = name in NAMED_MODELS and (model is None or not os.path.isfile(name))
        model = NAMED_MODELS[name] if named else read_model(name)
    return replace(model, **{name: value for name, value in overrides.items() if value is not None})


def read_for(model: Model, read: Callable[..., Catalog]) -> Catalog:
    """`read()`. If every error is zero and the model learns a floor, that floor stands in."""
    try:
        return read()
    except ZeroErrors:
        if model.noise != "learned":
            raise
    catalog = read(missing_error=SMALLEST_ERROR)
    message = "every error is zero, so the noise cannot be told from the extragalactic scatter."
    warnings.warn(message, FaradayWarning, stacklevel=3)
    return replace(catalog, warnings=(*catalog.warnings, message))


def prepare(catalog: Catalog, model: Model, seed: int) -> tuple[Catalog, str]:
    """The rows as the model's fit sees them, and the name of its split."""
    for scale in model.error_scales:
        catalog = scale.apply(catalog)
    if not len(catalog):
        raise InputError("the catalogue has no rows.")
    return apply_split(catalog, model.split, seed, model.trust)


def _check_start(start: Fit, model: Model) -> None:
    theirs = start.model
    if theirs.multiscale and not start.multiscale:
        raise InputError("the fit to start from is on the grid of release 0.1.0. Drop --start.")
    for name in "noise", "amplitude", "extragalactic", *["nside"] * (not model.multiscale):
        if getattr(theirs, name) != getattr(model, name):
            raise InputError(
                f"the fit to start from has {name} {getattr(theirs, name)}, and this one "
                f"{getattr(model, name)}. Give it the same model options, or drop --start."
            )


@dataclass(frozen=True, eq=False)
class Plan:
    """One fit, which can be sent to another machine.

    Attributes:
        catalog, split: as `prepare` returns them.
        start: an earlier fit of the same model, which the iteration begins from.
    """

    catalog: Catalog
    split: str
    model: Model
    templates: tuple[Template, ...]
    samples: int
    seed: int
    start: Fit | None = None

    @classmethod
    def of(
        cls, catalog: Catalog, model: Model, samples: int, seed: int, start: Fit | None = None
    ) -> "Plan":
        """Apply the model's split, and read its templates."""
        check_count("samples", samples)
        check_count("seed", seed)
        if model.templates and not model.multiscale:
            raise InputError("the paper's model takes no template. Add --model multiscale.")
        if start is not None:
            _check_start(start, model)
        templates, rows = tuple(map(read_template, model.templates)), prepare(catalog, model, seed)
        return cls(*rows, model, templates, int(samples), int(seed), start)

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides the result, in plain types."""
        rows, digest = self.catalog, hashlib.sha256()
        groups = np.unique(rows.catalog, return_inverse=True)[1]
        for values in rows.l, rows.b, rows.rm, rows.rm_err, rows.vip, groups:
            digest.update(np.asarray(values, "<f8").tobytes())
        return {
            "input rows": digest.hexdigest(),
            **model_to_dict(self.model),
            "templates": [template.sha256 for template in self.templates],
            "match radius": float(rows.match_radius),
            "samples": self.samples,
            "seed": self.seed,
            "start": self.start and self.start.summary["fingerprint"],
            "package version": __version__,
        }

    @property
    def fingerprint(self) -> str:
        """A short hash of the `identity`."""
        return fingerprint(json.dumps(self.identity, sort_keys=True).encode())
