"""From a sample and a question to the rows, groups and law of a population."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog import covariates, grouping
from ppl_faraday.catalog.covariates import Covariate
from ppl_faraday.catalog.grouping import Grouping
from ppl_faraday.catalog.lookup import Guess
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError, check_choice
from ppl_faraday.populations import laws
from ppl_faraday.populations.adjustment import Adjustment, adjustment_of
from ppl_faraday.populations.laws import SampleColumns, UserLaw
from ppl_faraday.sphere.pixels import finest_pixel

LAWS = ("groups", "power", "redshift", "defrost")

#: A smaller group gets a warning, and a smaller sample is refused.
SMALL_GROUP, _FEWEST = 10, 3

#: How many bins of a column the law is shown over, and the sources that each should have.
_SHOWN_BINS, _SHOWN_SOURCES = 8, 40


@dataclass(frozen=True, kw_only=True)
class Question:
    """What `population` is asked, in its own arguments."""

    by: str | None = None
    bins: Any = None
    law: Any = "groups"
    control: Any = None
    redshift: str | None = None
    luminosity: str | None = None
    flux: str | None = None
    cosmology: Any = "Planck18"
    adjust: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not callable(self.law):
            check_choice("law", self.law, LAWS)
        if self.by is None and self.law == "power":
            raise InputError("a power law needs its column. Name it with --by.")
        if self.redshift is not None and self.law not in ("redshift", "defrost"):
            raise InputError("--redshift goes with --law redshift or defrost. For bins, use --by.")
        if self.luminosity is not None and self.law != "defrost":
            raise InputError("--luminosity goes with --law defrost. For bins, use --by.")
        if self.flux is not None and (self.law != "defrost" or self.luminosity is not None):
            raise InputError("--flux goes with --law defrost, in place of --luminosity.")


class Sample(NamedTuple):
    """The sources that are used, in an order that keeps neighbours close.

    Attributes:
        rows: with `vip` set, and every row that was left out in `dropped`.
        place: each one's place in input order.
        control: the group that the others are compared with.
        shown, axis: the bins that the law is shown over, and each source's value along them.
        about: the settings that were used, as text and numbers.
        objects: in a stack, the object that each source lies behind, or −1 for the control.
    """

    rows: Catalog
    place: Ints
    groups: Grouping
    control: int
    law: laws.WidthLaw
    columns: dict[str, Any]
    shown: Grouping
    axis: Floats | None
    about: dict[str, Any]
    warnings: list[str]
    adjustment: Adjustment
    objects: Ints | None = None


@dataclass
class Choice:
    """The rows so far, and what has been learned while choosing them."""

    rows: Catalog
    about: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, rows: Mask, reason: str) -> None:
        """Drop these rows with a warning, and refuse to go on with too few."""
        if rows.any():
            self.warnings.append(f"left out {rows.sum():,} of {counted(len(rows))}: {reason}.")
        self.rows = self.rows.without(rows, reason)
        if len(self.rows) < _FEWEST:
            raise InputError(
                " ".join(
                    [
                        f"a population needs at least {_FEWEST} sources, and this one has "
                        f"{len(self.rows)}.",
                        *(text[0].upper() + text[1:] for text in self.warnings),
                    ]
                )
            )

    def require(self, name: str, found: Covariate) -> None:
        """Drop the rows that lack these values."""
        self.warnings += [text for text in found.warnings if text not in self.warnings]
        self.leave_out(np.ma.getmaskarray(found.values), f"missing or impossible {name}")

    def take(self, role: str, guess: Guess) -> str | None:
        """Record the column that was found for a role, if any was."""
        self.warnings += guess.doubts
        self.about |= {role: guess.name} if guess.name else {}
        return guess.name

    def sort(self) -> tuple[Ints, Ints]:
        """Keep one row for each source, in an order that keeps neighbours close.

        Returns:
            Each one's place in input order, among those that are kept and among all before.
        """
        again = leaders(self.rows) != np.arange(len(self.rows))
        self.leave_out(again, "a better row of the sample measures the same source")
        place = np.argsort(finest_pixel(unit_vectors(self.rows.l, self.rows.b)), kind="stable")
        self.rows = self.rows[place]
        return place, np.flatnonzero(~again)[place]

    def warn_if_small(self, name: str, size: int, kind: str = "group") -> None:
        """Warn of a group with a free σ_e whose sources are too few to decide it."""
        if size < SMALL_GROUP:
            self.warnings.append(
                f"the {kind} {name!r} has only {counted(size, 'source')}, so its result depends "
                "much on the prior. Merge it with another, or add sources."
            )


def choose(rows: Catalog, question: Question) -> Sample:
    """Of the rows from `read_against`, leave out the unusable, and build the groups and the law."""
    name = getattr(question.law, "__name__", "custom") if callable(question.law) else question.law
    choice = Choice(rows, {"law": name})
    by = _require_for_law(choice, question)
    if by is None and (question.bins is not None or question.control is not None):
        raise InputError("--bins and --control need a column. Name it with --by.")
    edges = None if question.bins is None else grouping.check_edges(question.bins)
    if by is not None:
        choice.about["by"] = by
        found = covariates.column(choice.rows, by)
        if edges is not None and found.values.dtype.kind == "U":
            found = covariates.numbers(choice.rows, by, "Leave out --bins.")
        choice.require(by, found)
        if edges is not None:
            values = covariates.numbers(choice.rows, by).floats
            choice.leave_out((values < edges[0]) | (values > edges[-1]), f"{by} outside the bins")
    if len(choice.rows) < len(rows):
        choice.warnings.append(
            "another law may leave out other rows. To compare two in ArviZ, first cut them to the "
            "same ones with pf.common_rows."
        )
    place = choice.sort()[0]
    groups = _groups(choice, by, edges, place, free=question.law == "groups")
    law, columns = _law(choice, question, groups)
    shown, axis = _shown(choice, question, law, groups)
    control = _control(groups, question.control)
    adjustment = adjustment_of(choice.rows, question.adjust, question.by)
    return Sample(
        choice.rows,
        place,
        groups,
        control,
        law,
        columns,
        shown,
        axis,
        choice.about,
        choice.warnings + adjustment.warnings,
        adjustment,
    )


def _require_for_law(choice: Choice, question: Question) -> str | None:
    """Leave out the rows that the law cannot use, and return the column of the groups."""
    if callable(question.law):
        law = UserLaw(question.law, SampleColumns(choice.rows))
        law.tried(0)
        for name in law.columns.used:
            choice.require(name, covariates.column(choice.rows, name))
        impossible = UserLaw(question.law, SampleColumns(choice.rows)).impossible()
        choice.leave_out(impossible, "the law gives no finite value")
    elif question.law == "power":
        assert question.by is not None
        found = covariates.numbers(choice.rows, question.by, "A power law needs them.")
        choice.require(question.by, found._replace(values=np.ma.masked_less_equal(found.values, 0)))
    elif question.law != "groups":
        z = choice.take("redshift", covariates.redshift_column(choice.rows, question.redshift))
        if z is None:
            doubts = "".join(f" It {text}" for text in choice.warnings)
            raise InputError(
                f"the {question.law} law needs a redshift. Name one with --redshift, from "
                f"{', '.join(covariates.column_names(choice.rows))}.{doubts}"
            )
        choice.require(z, covariates.redshifts(choice.rows, z))
        if question.law == "defrost":
            _require_luminosity(choice, question, z)
        return question.by or z
    return question.by


def _require_luminosity(choice: Choice, question: Question, z: str) -> None:
    rows = choice.rows
    if question.flux is not None:
        choice.about["flux"] = question.flux
        choice.require(question.flux, covariates.fluxes(rows, question.flux))
    elif name := choice.take("luminosity", covariates.luminosity_column(rows, question.luminosity)):
        choice.require(name, covariates.luminosities(rows, name))
    elif question.luminosity is None:
        choice.warnings.append(
            "no luminosity column was found, so the intrinsic part depends on redshift alone. "
            "Name one with --luminosity, or pass --luminosity none."
        )


def _groups(
    choice: Choice, by: str | None, edges: Floats | None, place: Ints, *, free: bool
) -> Grouping:
    if by is None:
        names, index = ["all"], np.zeros(len(choice.rows), int)
    elif edges is None:
        values = covariates.column(choice.rows, by).values.data
        if values.dtype.kind == "U":
            spelled, notes = grouping.one_spelling(values[np.argsort(place)])
            values, choice.warnings = spelled[place], [*choice.warnings, *notes]
        names, index = grouping.grouped(values, by)
    else:
        names, index = grouping.binned(covariates.numbers(choice.rows, by).floats, edges)
    sizes = np.bincount(index, minlength=len(names))
    for name, size in zip(names, sizes, strict=True):
        if not size:
            choice.warnings.append(f"the bin {name} is empty, and has no result.")
        elif free or len(names) == 1:
            choice.warn_if_small(name, size)
    kept = np.flatnonzero(sizes)
    return Grouping([names[i] for i in kept], np.searchsorted(kept, index))


def _control(groups: Grouping, control: Any) -> int:
    if control is None:
        return 0
    labels = list(map(grouping.plain_label, groups.names))
    if grouping.plain_label(control) not in labels:
        check_choice("control group", str(control), groups.names)
    return labels.index(grouping.plain_label(control))


def _law(
    choice: Choice, question: Question, groups: Grouping
) -> tuple[laws.WidthLaw, dict[str, Any]]:
    rows, about = choice.rows, choice.about
    if callable(question.law):
        law = UserLaw(question.law, SampleColumns(rows))
        law.tried(0)
        return law, {}
    if question.law == "groups":
        return laws.GroupLaw(len(groups.names)), {"group": groups.of_row}
    if question.law == "power":
        values = covariates.numbers(rows, about["by"]).floats
        about["pivot"] = pivot = float(f"{np.median(values):.2g}")
        return laws.power_law, {"log_x": np.log(values / pivot)}
    z = covariates.redshifts(rows, about["redshift"]).floats
    if question.law == "redshift":
        return laws.power_law, {"log_x": np.log1p(z)}
    cosmology = covariates.cosmology_of(question.cosmology)
    about["cosmology"] = str(cosmology.name or cosmology)
    luminosity = (
        about.get("luminosity") and covariates.luminosities(rows, about["luminosity"]).floats
    )
    if "flux" in about:
        luminosity = laws.uncorrected_luminosity(
            covariates.fluxes(rows, about["flux"]).floats, z, cosmology
        )
    return laws.defrost_law, laws.defrost_columns(z, luminosity, cosmology)


def _shown(
    choice: Choice, question: Question, law: laws.WidthLaw, groups: Grouping
) -> tuple[Grouping, Floats | None]:
    """Bins of the column that the law follows. Without one, the groups themselves."""
    names = [question.by] if question.by else []
    if isinstance(law, UserLaw):
        names += sorted(law.columns.used, key=lambda name: law.columns[name].dtype.kind != "f")
    names += [choice.about["redshift"]] if "redshift" in choice.about else []
    if question.law == "groups" or not names:
        return groups, None
    choice.about["axis"], values = names[0], covariates.column(choice.rows, names[0]).values.data
    if values.dtype.kind not in "iuf":
        few = len(np.unique(values)) <= grouping.MOST_GROUPS
        return grouping.grouped(values, names[0]) if few else groups, None
    count = int(np.clip(len(values) // _SHOWN_SOURCES, 2, _SHOWN_BINS))
    bins = grouping.quantile_bins(values.astype(float), count)
    kept, index = np.unique(bins.of_row, return_inverse=True)
    return Grouping([bins.names[i] for i in kept], index), values.astype(float)
