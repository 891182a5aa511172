"""An earlier fit's latent sites, carried over to other rows, catalogues and knots."""

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.multiscale.parts.amplitude import AmplitudeBasis
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior


def carry_over(
    earlier: MultiscalePosterior, data: FitData, model: LatentModel
) -> dict[str, Floats]:
    """The values of the sites that the earlier fit has. An entry that it lacks is zero.

    Sites and catalogues are matched by name, knots by place, and templates by their values.
    """
    if not earlier.is_current:
        return {}
    old, new = earlier.field.basis, data.basis
    catalog = np.full(data.groups.count, -1)
    named = _places(earlier.groups.names.tolist(), data.groups.names.tolist())
    catalog[data.groups.entries] = np.append(earlier.groups.entries, -1)[named]
    first_of_kind = np.unique(data.groups.kinds(), return_index=True)[1]
    places = {
        "catalog": catalog,
        "kind": earlier.groups.kinds()[catalog[first_of_kind]],  # a new one is of the usual kind
        "knot": _places(_knots(old), _knots(new)),
        "template": _places(*([x.tobytes() for x in basis.templates] for basis in (old, new))),
    }

    values = {}
    for name, shape, _, one_for_each in model.sites:
        saved = earlier.latent_mean.get(name)
        if saved is not None and one_for_each:
            values[name] = np.concatenate([saved, np.zeros_like(saved[:1])])[places[one_for_each]]
        elif saved is not None and saved.shape == shape:
            values[name] = saved
    return values


def _knots(basis: AmplitudeBasis) -> list[tuple[int, ...]]:
    return list(zip(basis.order.tolist(), basis.pixel.tolist(), basis.field.tolist(), strict=True))


def _places(old: list, new: list) -> Ints:
    """Where each new key is among the old ones, or −1."""
    index = {key: place for place, key in enumerate(old)}
    return np.array([index.get(key, -1) for key in new], int)
