"""From a sample and a question to the rows, groups and law of a population."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.covariates import Grouping
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError, check_choice
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.populations import laws
from ppl_faraday.populations.laws import SampleColumns, UserLaw
from ppl_faraday.sphere.pixels import finest_pixel

LAWS = ("groups", "power", "redshift", "defrost")

#: A smaller group gets a warning, and a smaller sample is refused.
_SMALL_GROUP, _FEWEST = 10, 3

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
    trust: tuple[str, ...] = ()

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
    objects: Ints | None = None


@dataclass
class Choice:
    """The rows so far, and what has been learned while choosing them."""

    rows: Catalog
    about: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, fit: Fit, rows: Catalog, trust: tuple[str, ...], law: str) -> "Choice":
        """All rows. Trusted are their own VIP rows, and catalogues that the user or fit trusts."""
        names, vip = fit.column("catalog"), fit.column("vip")
        trusted = np.isin(rows.catalog, np.setdiff1d(names[vip], names[~vip]))
        if rows.vip is not None:
            trusted = rows.vip.copy()
        if trust:
            trusted = trusted | np.asarray(apply_split(rows, None, trust=trust)[0].vip)
        return cls(replace(rows, vip=trusted), {"law": law})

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

    def require(self, name: str, values: Any) -> None:
        """Drop the rows that lack these values."""
        missing = np.ma.getmaskarray(values) if np.ma.isMA(values) else np.isnan(values)
        self.leave_out(missing, f"missing or impossible {name}")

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

    def warn_if_small(self, name: str, size: int) -> None:
        """Warn of a group with a free σ_e whose sources are too few to decide it."""
        if size < _SMALL_GROUP:
            self.warnings.append(
                f"the group {name!r} has only {counted(size, 'source')}, so its result depends on "
                "the prior. Merge it with another, or add sources."
            )


def choose(fit: Fit, rows: Catalog, question: Question) -> Sample:
    """Leave out what cannot be used, and build the groups and the law."""
    name = getattr(question.law, "__name__", "custom") if callable(question.law) else question.law
    choice = Choice.of(fit, rows, question.trust, name)
    by = _require_for_law(choice, question)
    if by is None and (question.bins is not None or question.control is not None):
        raise InputError("--bins and --control need a column. Name it with --by.")
    edges = None if question.bins is None else covariates.check_edges(question.bins)
    if by is not None:
        choice.about["by"] = by
        choice.require(by, covariates.possible(choice.rows, by))
        if edges is not None:
            values = covariates.numbers(choice.rows, by, "Leave out --bins.")
            choice.leave_out((values < edges[0]) | (values > edges[-1]), f"{by} outside the bins")
    if len(choice.rows) < len(rows):
        choice.warnings.append(
            "another law may leave out other rows. To compare two in ArviZ, first cut them to the "
            "same ones with pf.common_rows."
        )
    place = choice.sort()[0]
    groups = _groups(choice, by, edges, free=question.law == "groups")
    law, columns = _law(choice, question, groups)
    shown, axis = _shown(choice, question, law, groups)
    control = _control(groups, question.control)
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
        choice.warnings,
    )


def _require_for_law(choice: Choice, question: Question) -> str | None:
    """Leave out the rows that the law cannot use, and return the column of the groups."""
    if callable(question.law):
        law = UserLaw(question.law, SampleColumns(choice.rows))
        law.tried(0)
        for name in law.columns.used:
            choice.require(name, covariates.possible(choice.rows, name))
        impossible = UserLaw(question.law, SampleColumns(choice.rows)).impossible()
        choice.leave_out(impossible, "the law gives no finite value")
    elif question.law == "power":
        assert question.by is not None
        values = covariates.numbers(choice.rows, question.by, "A power law needs them.")
        choice.require(question.by, np.where(values > 0, values, np.nan))
    elif question.law != "groups":
        z = question.redshift or covariates.first_of(choice.rows, covariates.REDSHIFTS)
        if z is None:
            raise InputError(
                f"the {question.law} law needs a redshift. Name one with --redshift, from "
                f"{', '.join(covariates.column_names(choice.rows).values())}."
            )
        choice.about["redshift"] = z
        choice.require(z, covariates.redshifts(choice.rows, z))
        if question.flux is not None:
            choice.about["flux"] = question.flux
            choice.require(question.flux, covariates.fluxes(choice.rows, question.flux))
            choice.leave_out(covariates.redshifts(choice.rows, z) == 0, f"no luminosity at {z} = 0")
        elif question.law == "defrost" and str(question.luminosity or "").lower() != "none":
            _require_luminosity(choice, question.luminosity)
        return question.by or z
    return question.by


def _require_luminosity(choice: Choice, name: str | None) -> None:
    if name := name or covariates.first_of(choice.rows, covariates.LUMINOSITIES):
        choice.about["luminosity"] = name
        choice.require(name, covariates.luminosities(choice.rows, name))
    else:
        choice.warnings.append(
            "no luminosity column was found, so the intrinsic part depends on redshift alone. "
            "Name one with --luminosity, or pass --luminosity none."
        )


def _groups(choice: Choice, by: str | None, edges: Floats | None, *, free: bool) -> Grouping:
    if by is None:
        names, index = ["all"], np.zeros(len(choice.rows), int)
    elif edges is None:
        names, index = covariates.grouped(covariates.column(choice.rows, by).data, by)
    else:
        names, index = covariates.binned(covariates.numbers(choice.rows, by), edges)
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
    check_choice("control group", str(control), groups.names)
    return groups.names.index(str(control))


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
        values = covariates.numbers(rows, about["by"])
        about["pivot"] = pivot = float(f"{np.median(values):.2g}")
        return laws.power_law, {"log_x": np.log(values / pivot)}
    z = covariates.redshifts(rows, about["redshift"])
    if question.law == "redshift":
        return laws.power_law, {"log_x": np.log1p(z)}
    cosmology = covariates.cosmology_of(question.cosmology)
    about["cosmology"] = str(cosmology.name or cosmology)
    luminosity = about.get("luminosity") and covariates.luminosities(rows, about["luminosity"])
    if "flux" in about:
        luminosity = laws.uncorrected_luminosity(
            covariates.fluxes(rows, about["flux"]), z, cosmology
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
    choice.about["axis"], values = names[0], covariates.column(choice.rows, names[0]).data
    if values.dtype.kind not in "iuf":
        few = len(np.unique(values)) <= covariates.MOST_GROUPS
        return covariates.grouped(values, names[0]) if few else groups, None
    count = int(np.clip(len(values) // _SHOWN_SOURCES, 2, _SHOWN_BINS))
    bins = covariates.quantile_bins(values.astype(float), count)
    kept, index = np.unique(bins.of_row, return_inverse=True)
    return Grouping([bins.names[i] for i in kept], index), values.astype(float)
