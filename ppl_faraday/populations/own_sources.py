"""The radio sources that belong to a stack's objects, and so are no sight lines through them.

A galaxy, or the central galaxy of a cluster, is often a radio source itself. Its RM is made in and
around it. Such sources show as a surplus at the objects' centres, over what chance would put there.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import binom

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.objects import Objects
from ppl_faraday.catalog.units import degrees_in

OWN_SOURCE = "probably an object's own radio source"

#: A surplus is looked for within the first of these radii, in arcseconds, which holds most lobes.
#: The density by chance is that between the two, so a sample may well be aimed at the objects.
_FARTHEST, _RING = 180.0, 720.0

_SIGNIFICANT = 1e-3  # the p-value of a surplus

#: A source lies behind an object if its 1 + z is larger by this factor, which no photometric
#: redshift's usual error explains.
_BEHIND = 1.1


class OwnSources(NamedTuple):
    """Which sources are the objects' own, the radius in arcseconds, and what to tell the user."""

    mask: Mask
    radius: float
    warnings: list[str]


def own_sources(objects: Objects, vectors: Floats, redshift: Floats, radius: Any) -> OwnSources:
    """The sources within a radius of an object's centre that are not known to lie behind it.

    Args:
        vectors, redshift: the sources' unit vectors, and their redshifts or NaN.
        radius: an angle from the user, or None for the `surplus_radius`.
    """
    given = None if radius is None else 3600 * degrees_in("own_radius", radius, 1)
    centres = KDTree(unit_vectors(objects.l, objects.b))
    reach = (_RING if given is None else given) * ARCSEC
    pairs = KDTree(vectors).sparse_distance_matrix(centres, reach, output_type="ndarray")
    behind = 1 + redshift[pairs["i"]] > _BEHIND * (1 + objects.redshift[pairs["j"]])
    source, separation = pairs["i"][~behind], pairs["v"][~behind] / ARCSEC

    within = surplus_radius(separation) if given is None else given
    mask = np.isin(np.arange(len(vectors)), source[separation < within])
    if given is not None or not mask.any():
        return OwnSources(mask, within, [])
    by_chance = _density_by_chance(separation) * within**2
    message = (
        f"{mask.sum():,} sources lie within {within:.0f}″ of an object's centre, where chance "
        f"would put {by_chance:.1f}. So they count as the objects' own. If they lie behind the "
        "objects, give their redshifts, or give `stack` --own-radius 0arcsec."
    )
    return OwnSources(mask, within, [message])


def _density_by_chance(separation: Floats) -> float:
    """The number of pairs in the ring, over its area in units of π arcsec²."""
    return float(np.sum(separation > _FARTHEST) / (_RING**2 - _FARTHEST**2))


def surplus_radius(separation: Floats) -> float:
    """The radius within which a source is more probably an object's own than there by chance.

    Let N(θ) be the number of pairs within θ, and E(θ) the number by chance. N(θ) − 2 E(θ) rises
    wherever the surplus outnumbers the chance pairs, so the radius is its maximum. It is zero
    unless a binomial test finds that surplus significant.

    Args:
        separation: of every pair of a source and an object within `_RING`, in arcseconds.
    """
    radii = np.floor(np.sort(separation[separation < _FARTHEST])) + 1
    if not len(radii):
        return 0.0
    counts = np.arange(1, len(radii) + 1)
    best = np.argmax(counts - 2 * _density_by_chance(separation) * radii**2)
    share_of_area = radii[best] ** 2 / (radii[best] ** 2 + _RING**2 - _FARTHEST**2)
    in_both = counts[best] + np.sum(separation > _FARTHEST)
    p_value = binom.sf(counts[best] - 1, in_both, share_of_area)
    return float(radii[best]) if p_value < _SIGNIFICANT else 0.0
