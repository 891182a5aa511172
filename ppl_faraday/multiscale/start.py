"""An earlier fit's latent vector, carried over to other rows, catalogues and knots."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale import latent
from ppl_faraday.multiscale.amplitude import AmplitudeBasis
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.predict import MultiscalePosterior
from ppl_faraday.multiscale.priors import LAW_SITES


class Start(NamedTuple):
    """The latent vector, with zeros where the earlier fit has no say, and where it has."""

    mean: Floats
    known: Mask


def carried(earlier: MultiscalePosterior, setting: FitData, layout: latent.Layout) -> Start:
    """Knots are matched by their place, catalogues by name, and templates by their values."""
    old, new = earlier.field.basis, setting.basis
    shaped = replace(
        setting.problem,
        mean_column=old.features(setting.rows.vectors[:1]).columns[0],
        knot_layer=old.layer,
        knot_order=old.order,
        has_floor=np.ones(earlier.groups.count, bool),
        model=earlier.model,
    )
    with double_precision():
        theirs = latent.sites(latent.layout_of(shaped), earlier.latent_mean)
    templates = _places(*([t.tobytes() for t in basis.templates] for basis in (old, new)))
    places = dict.fromkeys(("template_raw", "template_by_band_raw"), templates)
    places["knots_raw"] = _places(_knots(old), _knots(new))
    if setting.groups.by_catalogue:
        named = _places(earlier.groups.names.tolist(), setting.groups.names.tolist())
        entries = np.full(setting.groups.count, -1)
        entries[setting.groups.entries] = np.append(earlier.groups.entries, -1)[named]
        places |= {name: entries for name in LAW_SITES if not name.startswith("common_")}
    values: dict[str, Any] = {}
    known: dict[str, Any] = {}
    for name, shape in layout:
        if name in theirs and name in places:
            known[name] = np.broadcast_to(places[name] >= 0, shape[::-1]).T
            values[name] = theirs[name][places[name]] * known[name]
        elif name in theirs:
            values[name], known[name] = theirs[name], np.ones(shape, bool)
    return Start(latent.vector(layout, values), latent.vector(layout, known) > 0)


def _knots(basis: AmplitudeBasis) -> list[tuple[int, ...]]:
    return list(zip(basis.order.tolist(), basis.pixel.tolist(), basis.field.tolist(), strict=True))


def _places(old: list, new: list) -> Ints:
    """Where each new key is among the old ones, or −1."""
    index = {key: place for place, key in enumerate(old)}
    return np.array([index.get(key, -1) for key in new], int)
