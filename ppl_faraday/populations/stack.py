"""A stack as a population: its groups are bins of distance from objects, and then a control."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.grouping import Grouping
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError, check_choice
from ppl_faraday.populations import laws
from ppl_faraday.populations.adjustment import adjustment_of
from ppl_faraday.populations.own_sources import OWN_SOURCE, own_sources
from ppl_faraday.populations.sample import SMALL_GROUP, Choice, Sample
from ppl_faraday.populations.surroundings import Places, Surroundings

LAWS = ("groups", "beta")

_FEWEST_IN_CONTROL = 10


def choose_stack(
    rows: Catalog,
    around: Surroundings,
    *,
    law: str,
    redshift: str | None,
    own_radius: Any = None,
    adjust: str | Sequence[str] = (),
) -> tuple[Sample, Places, Floats]:
    """The rows from `read_against` in their bins, with each one's place and redshift."""
    check_choice("law", law, LAWS)
    choice, z = Choice(rows, {"law": law}, [*around.objects.warnings]), np.full(len(rows), np.nan)
    if name := choice.take("redshift", covariates.redshift_column(rows, redshift)):
        found = covariates.redshifts(rows, name)
        z, choice.warnings = found.floats, [*choice.warnings, *found.warnings]
    vectors = unit_vectors(rows.l, rows.b)
    places = around.places(vectors, z)
    around.require_any_near(places)
    kept = np.arange(len(rows))
    own = own_sources(around.objects, vectors, z, own_radius)
    choice.about["own_radius"] = own.radius
    for reason, unselected in ({OWN_SOURCE: own.mask} | around.unselected(places)).items():
        choice.leave_out(unselected[kept], reason)
        kept = kept[~unselected[kept]]
    choice.warnings += own.warnings
    place, order = choice.sort()
    places, z = places.of_rows(kept[order]), z[kept[order]]

    groups = Grouping(around.names, around.groups(places))
    sizes, control = np.bincount(groups.of_row, minlength=len(groups.names)), len(groups.names) - 1
    _require_filled(around, sizes)
    for group, size in zip(groups.names, sizes, strict=True):
        if law == "groups":
            choice.warn_if_small(group, size, "bin")
    about = choice.about | around.objects.about | {"edges": _listed(around.edges)}
    for option, wanted in ("azimuth", around.azimuth), ("inclination", around.inclination):
        about |= {option: _listed(wanted)} if wanted else {}
    objects = np.where(groups.of_row == control, -1, places.object)
    width_law: laws.WidthLaw = laws.GroupLaw(len(groups.names))
    columns: dict[str, Any] = {"group": groups.of_row}
    if law == "beta":
        width_law, columns = laws.beta_law, _beta_columns(around, objects, places.distance, about)
    adjustment = adjustment_of(choice.rows, adjust)
    sample = Sample(
        choice.rows,
        place,
        groups,
        control,
        width_law,
        columns,
        groups,
        None,
        about,
        choice.warnings + adjustment.warnings,
        adjustment,
        objects,
    )
    return sample, places, z


def _listed(numbers: Any) -> str:
    return ",".join(f"{number:.10g}" for number in numbers)


def _require_filled(around: Surroundings, sizes: Ints) -> None:
    """Refuse an empty bin, since leaving it out would move the later ones in the results."""
    if sizes[-1] < _FEWEST_IN_CONTROL:
        raise InputError(
            f"the control, which is every source beyond the last edge, has only "
            f"{counted(sizes[-1], 'source')}. Lower the last edge of --bins, use fewer objects, or "
            "add sources that are far from them."
        )
    if empty := [name for name, size in zip(around.names, sizes, strict=True) if not size]:
        remedy = "Widen --bins, --azimuth or --inclination."
        if edges := _merged_edges(around, sizes[:-1]):
            remedy = f"Merge them until each has {SMALL_GROUP}, as in --bins {_listed(edges)}."
        counts = ", ".join(f"{size:,}" for size in sizes[:-1])
        raise InputError(
            f"these bins are empty: {', '.join(empty)}. The bins have {counts} sources. {remedy}"
        )


def _merged_edges(around: Surroundings, sizes: Ints) -> list[float]:
    """Some of the edges, the outermost among them, that leave no bin small; none if none do."""
    edges, count = [around.edges[0]], 0
    for edge, size in zip(around.edges[1:], sizes, strict=True):
        if (count := count + size) >= SMALL_GROUP:
            edges, count = [*edges, edge], 0
    return [*edges[:-1], around.edges[-1]] if len(edges) > 1 else []


def _beta_columns(
    around: Surroundings, objects: Ints, distance: Floats, about: dict[str, Any]
) -> dict[str, Any]:
    """The columns of `beta_law`. Its frame is the objects' if all have redshifts, and else ours."""
    dilution = np.where(objects >= 0, (1 + around.objects.redshift[objects]) ** -4, 0)
    about["frame"] = "observer" if np.isnan(dilution).any() else "object"
    return {
        "distance": np.where(objects >= 0, distance, 0),
        "dilution": dilution if about["frame"] == "object" else 1.0 * (objects >= 0),
        "last_edge": around.edges[-1],
    }
