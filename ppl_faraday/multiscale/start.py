"""An earlier fit's latent vector, carried over to other rows, catalogues and knots."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.multiscale.amplitude import AmplitudeBasis
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.latent import LatentModel
from ppl_faraday.multiscale.predict import MultiscalePosterior


class Start(NamedTuple):
    """A latent vector, which is zero where the earlier fit has no say, and where it has one."""

    mean: Floats
    known: Mask


def carry_over(earlier: MultiscalePosterior, data: FitData, model: LatentModel) -> Start:
    """Match sites by name, knots by place, catalogues by name, and templates by their values."""
    old, new = earlier.field.basis, data.basis
    places = {
        "knot": _places(_knots(old), _knots(new)),
        "template": _places(*([x.tobytes() for x in basis.templates] for basis in (old, new))),
    }
    if data.groups.by_catalogue:
        named = _places(earlier.groups.names.tolist(), data.groups.names.tolist())
        places["catalog"] = np.full(data.groups.count, -1)
        places["catalog"][data.groups.entries] = np.append(earlier.groups.entries, -1)[named]

    values, known = {}, {}
    for name, shape, _, one_for_each in model.sites:
        if (saved := earlier.latent_mean.get(name)) is None:
            continue
        if one_for_each in places:
            known[name] = np.broadcast_to(places[one_for_each] >= 0, shape[::-1]).T
            values[name] = saved[places[one_for_each]] * known[name]
        elif saved.shape == shape:
            values[name], known[name] = saved, np.ones(shape, bool)
    return Start(model.join(values), model.join(known) > 0)


def _knots(basis: AmplitudeBasis) -> list[tuple[int, ...]]:
    return list(zip(basis.order.tolist(), basis.pixel.tolist(), basis.field.tolist(), strict=True))


def _places(old: list, new: list) -> Ints:
    """Where each new key is among the old ones, or −1."""
    index = {key: place for place, key in enumerate(old)}
    return np.array([index.get(key, -1) for key in new], int)
