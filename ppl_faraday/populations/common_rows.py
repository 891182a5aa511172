"""Cutting several populations' posteriors to the rows that they share, for ArviZ to compare."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.mcmc.arviz_compat import container
from ppl_faraday.populations.summary import population_of

#: What makes two observations the same. A file's name is not among them, since it may be renamed.
_KEYS = "row", "l", "b", "rm"


def common_rows(posteriors: Mapping[str, Any]) -> dict[str, Any]:
    """The posteriors again, each with only those observations that all of them have.

    `az.compare` pairs two models' observations by their order, and checks only that there are
    equally many. But each law leaves out the rows that it cannot use. So compare laws by
    `az.compare(pf.common_rows({"one": one, "other": other}))`.

    Only the observations are cut: a law still profits from the rows that the others lack. A warning
    counts those rows. For a strictly fair comparison, give every run the same sample.

    Args:
        posteriors: what `population` returned, or ArviZ read from its files, each under a name.
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise InputError("common_rows needs a dictionary of posteriors, as az.compare does.")
    runs = {name: population_of(posterior) for name, posterior in posteriors.items()}
    places = {}
    for name, groups in runs.items():
        observed = groups["sources"].sel(source=groups["log_likelihood"]["source"].values)
        rows = zip(*(observed[key].values.tolist() for key in _KEYS), strict=True)
        places[name] = dict(zip(rows, observed["source"].values, strict=True))
    first = next(iter(places.values()))
    shared = [row for row in first if all(row in own for own in places.values())]
    if not shared:
        raise InputError("these posteriors have no row in common. Give each run the same sample.")
    if lost := [f"{n:,} of {k!r}" for k, own in places.items() if (n := len(own) - len(shared))]:
        message = f"kept the {len(shared):,} common rows, and left out {' and '.join(lost)}."
        warnings.warn(message, FaradayWarning, stacklevel=2)
    cut = {}
    for name, groups in runs.items():
        kept = np.array([places[name][row] for row in shared])
        cut[name] = container(
            {key: x.sel(source=kept) if "source" in x.dims else x for key, x in groups.items()}
        )
    return cut
