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

#: Pairs are counted out to so many arcseconds. A quarter of that holds most lobes.
_RING = 720.0

#: The nominal p-value of a surplus. The radius is chosen to suit it, so chance passes more often.
_SIGNIFICANT = 1e-3

#: A surplus beyond so many arcseconds may be a sample that was picked for lying near the objects.
_SURELY_OWN = 30.0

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
        f"would put {by_chance:.1f}. So they count as the objects' own. If they lie behind, give "
        "redshifts for both tables, or give `stack` --own-radius 0arcsec."
    )
    return OwnSources(mask, within, [message])


def _ring(separation: Floats) -> tuple[float, float]:
    """The radii between which pairs are there by chance. It ends where the sample's pairs do."""
    outer = float(separation.max(initial=4 * _SURELY_OWN))
    return outer / 4, outer


def _density_by_chance(separation: Floats) -> float:
    """The number of pairs in the `_ring`, over its area in units of π arcsec²."""
    inner, outer = _ring(separation)
    return float(np.sum(separation > inner) / (outer**2 - inner**2))


def surplus_radius(separation: Floats) -> float:
    """The radius within which a source is more probably an object's own than there by chance.

    Let N(θ) be the number of pairs within θ, and E(θ) the number by chance. N(θ) − 2 E(θ) rises
    wherever the surplus outnumbers the chance pairs, so the radius is its maximum inside the
    `_ring`. It is zero unless a binomial test finds that surplus significant.

    An object's own sources crowd toward its centre. A wide surplus that is spread evenly is the
    sample's selection instead, and then the search is repeated inside it.

    Args:
        separation: of the pairs of a source and an object, in arcseconds.
    """
    inner, outer = _ring(separation)
    radii = np.floor(np.sort(separation[separation < inner])) + 1
    if not len(radii):
        return 0.0
    best = np.argmax(np.arange(len(radii)) - 2 * _density_by_chance(separation) * radii**2)
    radius, count = float(radii[best]), best + 1

    share_by_chance = radius**2 / (radius**2 + outer**2 - inner**2)
    if binom.sf(count - 1, count + np.sum(separation > inner), share_by_chance) > _SIGNIFICANT:
        return 0.0
    crowded = binom.sf(np.sum(separation < radius / 2) - 1, count, 1 / 4) < 0.05
    if crowded or radius <= _SURELY_OWN:
        return radius
    return surplus_radius(separation[separation < radius])
