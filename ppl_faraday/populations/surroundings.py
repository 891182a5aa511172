"""Where sight lines pass a list of objects: behind which, how far from it, and in which bin."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog import grouping
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.objects import Objects
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.scaled_search import ScaledSearch

CONTROL = "control"

#: The ICRS north pole in Galactic coordinates, from which position angles are counted.
_NORTH = unit_vectors(122.93192526, 27.12825242).ravel()

Range = tuple[float, float]


def angle_range(option: str, given: Any) -> Range | None:
    """Two rising angles from 0 to 90 degrees, from numbers or from text such as "45,90"."""
    if given is None:
        return None
    try:
        low, high = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 90:
        raise InputError(
            f"{option} must be two rising angles from 0 to 90 degrees, as in 45,90, not {given!r}."
        )
    return low, high


def distance_edges(bins: Any) -> Floats:
    """The edges of bins of distance, beyond which there has to be room for a control."""
    edges = grouping.check_edges(bins)
    if edges[0] < 0 or edges[-1] == np.inf:
        raise InputError(
            "the edges of --bins are distances, and the control lies beyond the last. Give edges "
            f"that are neither negative nor infinite, not {bins!r}."
        )
    return edges


class Places(NamedTuple):
    """For each sight line, its nearest object and its place beside that.

    Attributes:
        object: an index, or −1 if the source lies in front of all of them.
        distance: on the stack's scale.
        azimuth: the angle from the object's major axis, from 0 to 90 degrees, or NaN.
    """

    object: Ints
    distance: Floats
    azimuth: Floats

    def of_rows(self, rows: Any) -> "Places":
        """Those of some of the sight lines."""
        return Places._make(values[rows] for values in self)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Bins of distance around some objects, and the ranges of angle that select sight lines."""

    objects: Objects
    edges: Floats
    azimuth: Range | None = None
    inclination: Range | None = None

    @property
    def names(self) -> list[str]:
        """Those of the bins, followed by the control's."""
        return [*grouping.binned(self.edges[:0], self.edges).names, CONTROL]

    @cached_property
    def _vectors(self) -> Floats:
        return unit_vectors(self.objects.l, self.objects.b)

    @cached_property
    def _search(self) -> ScaledSearch:
        return ScaledSearch.of(self._vectors, self.objects.unit, self.objects.redshift)

    def places(self, vectors: Floats, redshift: Floats, *, near_only: bool = False) -> Places:
        """Each source's nearest object, among those that it is not known to lie in front of.

        Args:
            redshift: each source's, or NaN.
            near_only: give a source beyond the last edge no object, which is quicker.
        """
        within = float(self.edges[-1]) if near_only else np.inf
        nearest, distance = self._search.nearest(vectors, redshift, within)
        azimuth, angle = np.full(len(nearest), np.nan), self.objects.position_angle[nearest]
        known = (nearest >= 0) & ~np.isnan(angle)
        centre = self._vectors[nearest[known]]
        east = np.cross(_NORTH, centre)
        toward = (np.sum(vectors[known] * x, axis=1) for x in (east, np.cross(centre, east)))
        azimuth[known] = np.abs((np.degrees(np.arctan2(*toward)) - angle[known] + 90) % 180 - 90)
        return Places(nearest, distance, azimuth)

    def near(self, vectors: Floats) -> Mask:
        """Which positions lie within the last edge of any object, at whatever redshift."""
        return self.places(vectors, np.full(len(vectors), np.nan), near_only=True).object >= 0

    def require_any_near(self, places: Places) -> None:
        """Refuse sources of which none lies within the last edge."""
        if (nearest := places.distance.min()) == np.inf:
            raise InputError(
                "every source lies in front of every object, by their redshifts. Check the two "
                "columns of redshifts."
            )
        if nearest > self.edges[-1]:
            raise InputError(
                f"no source is near any object: the nearest is at {nearest:.3g} on the scale "
                f"{self.objects.about['scale']}, and the last edge at {self.edges[-1]:g}. Widen "
                "--bins, or check --scale and that the two tables cover the same sky."
            )

    def unselected(self, places: Places) -> dict[str, Mask]:
        """By reason, the sources within the last edge that belong to no bin."""
        near = places.distance <= self.edges[-1]
        reasons = {"nearer to an object than the first edge": places.distance < self.edges[0]}
        for name, wanted, angle in (
            ("inclination", self.inclination, self.objects.inclination[places.object]),
            ("azimuth", self.azimuth, places.azimuth),
        ):
            if wanted:
                reasons[f"near an object, at an unknown {name}"] = near & np.isnan(angle)
                outside = (angle < wanted[0]) | (angle > wanted[1])
                reasons[f"near an object, outside --{name}"] = near & outside
        return reasons

    def groups(self, places: Places) -> Ints:
        """Each source's entry in `names`, or −1 if it is `unselected`."""
        inside = grouping.binned(places.distance, self.edges).of_row
        group = np.where(places.distance > self.edges[-1], len(self.edges) - 1, inside)
        return np.where(np.any([*self.unselected(places).values()], axis=0), -1, group)

    def columns(self, places: Places) -> dict[str, np.ndarray]:
        """Each source's `object` by name, `distance` and `azimuth`, as a table shows them."""
        return {
            "object": np.where(places.object >= 0, self.objects.name[places.object], ""),
            "distance": np.where(places.object >= 0, places.distance, np.nan),
            "azimuth": places.azimuth,
        }
