"""Columns whose powers multiply a population's widths, and the answers with and without them.

Weakly polarised sources scatter more, so a trend with redshift may be one with polarisation. But a
low polarisation can also be an effect of what is studied, as behind a cluster. So both answers are
given.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ppl_faraday._types import Floats
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.mcmc.diagnostics import entry_names
from ppl_faraday.populations.estimates import moments, with_error

#: So many sources must have a polarisation for it to be adjusted for unasked.
_FEWEST = 10


class Adjustment(NamedTuple):
    """The columns x, for which each width is multiplied by Π (x / pivot)^index.

    Attributes:
        pivots: by name, each column's median.
        logs: log(x / pivot), which is 0 where x is missing; shape (sources, columns).
        is_asked: whether the user named them, so that the adjusted answer is the main one.
    """

    pivots: dict[str, float]
    logs: Floats
    is_asked: bool
    warnings: list[str]

    @property
    def of_main_answer(self) -> Floats:
        """The `logs` that its model has."""
        return self.logs if self.is_asked else self.logs[:, :0]

    @property
    def of_other_answer(self) -> Floats:
        """Those of the answer beside it."""
        return self.logs[:, :0] if self.is_asked else self.logs


def adjustment_of(rows: Catalog, asked: str | Sequence[str], by: str | None = None) -> Adjustment:
    """For the columns that were `asked` for, or else for the polarisation if that is known.

    Args:
        by: the column that is studied, and so cannot be adjusted for.
    """
    names = [asked] if isinstance(asked, str) else list(dict.fromkeys(asked))
    if by is not None and by.lower() in map(str.lower, names):
        raise InputError(f"{by} cannot be both studied with --by and adjusted for. Drop one.")
    is_asked, warnings = bool(names), list[str]()
    if not is_asked and rows.polarisation is not None and not _is_polarisation(rows, by or ""):
        known = rows.polarisation[np.isfinite(rows.polarisation)]
        names = ["fracpol"] * bool(len(known) >= _FEWEST and np.ptp(known))

    pivots, logs = {}, np.zeros((len(rows), len(names)))
    for number, name in enumerate(names):
        values = _values(rows, name, warnings)
        usable = values > 0
        if usable.sum() < max(2, np.sum(values <= 0)) or not np.ptp(values[usable]):
            raise InputError(f"--adjust needs positive numbers that vary, which {name} lacks.")
        pivots[name] = float(f"{np.median(values[usable]):.2g}")
        logs[usable, number] = np.log(values[usable] / pivots[name])
        if not usable.all():
            warnings.append(
                f"{np.sum(~usable):,} of {counted(len(rows), 'source')} lack a positive {name}, "
                f"so the adjusted answer gives them the median, {pivots[name]:g}."
            )
    return Adjustment(pivots, logs, is_asked, warnings)


def _is_polarisation(rows: Catalog, name: str) -> bool:
    names = {"fracpol", *(entry["columns"].get("fracpol", "").lower() for entry in rows.inputs)}
    return bool(name) and name.lower() in names


def _values(rows: Catalog, name: str, warnings: list[str]) -> Floats:
    """A column, with NaN where it is missing. The polarisation may have come from the fit."""
    if rows.polarisation is not None and _is_polarisation(rows, name):
        return rows.polarisation.astype(float)
    found = covariates.numbers(rows, name, "--adjust needs them.")
    warnings += found.warnings
    return found.floats


def side_by_side(groups: Any, of_law: Sequence[str]) -> dict[str, Any] | None:
    """The summary's `adjustment`, from the datasets of posterior.nc; None if there is none.

    Args:
        of_law: the sites that answer the question.
    """
    other = next((name for name in ("plain", "adjusted") if name in groups), None)
    if other is None:
        return None
    answers = {"plain": groups["posterior"], "adjusted": groups["posterior"], other: groups[other]}
    names = [*of_law, "excess_variance", "adjust_index"]
    return {
        "pivots": dict(
            zip(
                groups[other]["column"].values.tolist(),
                groups[other]["pivot"].values.tolist(),
                strict=True,
            )
        ),
        "in_posterior": "adjusted" if other == "plain" else "plain",
        **{kind: _estimates(draws, names) for kind, draws in answers.items()},
    }


def _estimates(draws: xr.Dataset, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """The `moments` of every entry of those variables, by its name."""
    found: dict[str, dict[str, float]] = {}
    for name in (name for name in names if name in draws):
        labels = entry_names(draws[name])
        values = draws[name].values.reshape(-1, len(labels)).T
        found |= {label: moments(entry) for label, entry in zip(labels, values, strict=True)}
    return found


def adjustment_findings(adjustment: dict[str, Any] | None) -> list[str]:
    """The two answers in lines of plain text."""
    if adjustment is None:
        return []
    columns = " and ".join(f"{name} = {pivot:g}" for name, pivot in adjustment["pivots"].items())
    lines = [f"Plain, and adjusted to {columns} (the above is {adjustment['in_posterior']}):"]
    for name, adjusted in adjustment["adjusted"].items():
        plain = adjustment["plain"].get(name)
        before = f"plain {with_error(plain, '')}, adjusted " if plain else ""
        lines.append(f"{name}: {before}{with_error(adjusted, '')}")
    return ["\n    ".join(lines)]
