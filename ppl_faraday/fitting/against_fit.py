"""A sample's rows as a fit would have had them: with its factors on their errors, and its trust.

Every job that sets a sample against a fit begins here. What the fit did to a catalogue is done to
that catalogue's rows, whether or not they were in the fit. Other catalogues are left alone.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import learned_error, surveys_of
from ppl_faraday.catalog.formats.taylor import ERROR_SCALE, lacks_factor
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.splits import NAMED_SPLITS, Rule, Split, apply_split
from ppl_faraday.catalog.table import TAYLOR_2009, Catalog
from ppl_faraday.errors import InputError, warn_each
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.sphere.pixels import match

_SAME = 1e-4  # the relative difference of one number that has been through other formats


def read_against(fit: Fit, sample: CatalogLike, trust: Sequence[str] = ()) -> Catalog:
    """Read a sample, set its `vip` and `position_errors`, and scale its errors as the fit did.

    Each factor gets a warning, which the result's `warnings` repeat.

    Args:
        trust: further catalogues or files whose errors are right.
    """
    rows, fitted = read_catalog(sample), rows_of(fit)
    twins = _twins(rows, fitted, fit.same_source)
    names = _names_in_fit(rows, fitted, twins)
    factors, messages = _error_factors(fit, rows, fitted, twins, names)
    if (copies := _copies_of_taylor(rows, factors, fitted, twins)).any():
        factors[copies] *= ERROR_SCALE
        messages.append(
            f"multiplied the errors of {counted(copies.sum())} by {ERROR_SCALE}, since they are "
            "copies of Taylor 2009's, which have that factor in the fit."
        )
    rows = replace(rows, position_errors=_position_errors(rows, fitted, names))
    vip = _trust(fit, rows, fitted, twins, names)
    if trust:
        trust = (trust,) if isinstance(trust, str) else tuple(trust)
        vip = vip | np.asarray(apply_split(rows, None, trust=trust)[0].vip)
    warn_each(messages, stacklevel=3)
    errors = rows.rm_err * factors if np.any(factors != 1) else rows.rm_err
    rows = _with_what_the_fit_knows(rows, fitted, twins)
    return replace(rows, rm_err=errors, vip=vip, warnings=(*rows.warnings, *messages))


def _with_what_the_fit_knows(rows: Catalog, fitted: Catalog, twins: Ints) -> Catalog:
    """The rows, where one without a tile has its twin's, and likewise its source's polarisation."""
    if fitted.tile is not None:
        tile = np.where(twins >= 0, fitted.tile[twins], "")
        if rows.tile is not None:
            tile = np.where(rows.tile == "", tile, rows.tile)
        rows = replace(rows, tile=tile)
    if fitted.polarisation is None or np.isnan(fitted.polarisation).all():
        return rows
    known = fitted[np.isfinite(fitted.polarisation)]
    nearest = match(rows.l, rows.b, known.l, known.b, fitted.match_radius)
    choices = (
        rows.polarisation,
        np.where(twins >= 0, fitted.polarisation[twins], np.nan),
        np.append(np.asarray(known.polarisation), np.nan)[nearest],
    )
    polarisation = np.full(len(rows), np.nan, np.float32)
    for values in choices:
        if values is not None:
            np.copyto(polarisation, values, where=np.isnan(polarisation))
    return replace(rows, polarisation=polarisation)


def named_as_fitted(fit: Fit, rows: Catalog) -> Catalog:
    """The rows, with each catalogue that the fit knows under the name that it has there."""
    fitted = rows_of(fit)
    names = _names_in_fit(rows, fitted, _twins(rows, fitted, fit.same_source))
    return replace(rows, catalog=np.where(names == "", rows.catalog, names))


def _twins(rows: Catalog, fitted: Catalog, radius: float) -> Ints:
    """For each row, the fit's row that is the same measurement, or −1.

    That is one of its own catalogue at its position, or else any at its position with its RM.
    """
    twins = np.full(len(rows), -1)
    near = np.flatnonzero(match(rows.l, rows.b, fitted.l, fitted.b, radius) >= 0)
    for name in np.unique(fitted.catalog) if len(near) else ():
        theirs = np.flatnonzero(fitted.catalog == name)
        nearest = match(rows.l[near], rows.b[near], fitted.l[theirs], fitted.b[theirs], radius)
        same_rm = np.isclose(rows.rm[near], fitted.rm[theirs[nearest]], _SAME, _SAME)
        same = (nearest >= 0) & ((rows.catalog[near] == name) | (same_rm & (twins[near] < 0)))
        twins[near[same]] = theirs[nearest[same]]
    return twins


def _names_in_fit(rows: Catalog, fitted: Catalog, twins: Ints) -> np.ndarray:
    """Each row's catalogue under the name that it has in the fit, or "" if it is not there.

    A catalogue is named after its file unless a column says otherwise, so a part that was saved
    apart has a new name. It is recognised if most of its rows are twins of one catalogue's.
    """
    names, known = np.zeros(len(rows), fitted.catalog.dtype), set(fitted.catalog.tolist())
    for name in np.unique(rows.catalog):
        own = rows.catalog == name
        theirs, counts = np.unique(fitted.catalog[twins[own & (twins >= 0)]], return_counts=True)
        if name in known:
            names[own] = name
        elif counts.max(initial=0) > own.sum() / 2:
            names[own] = theirs[counts.argmax()]
    names[twins >= 0] = fitted.catalog[twins[twins >= 0]]
    return names


def _position_errors(rows: Catalog, fitted: Catalog, names: np.ndarray) -> dict[str, float] | None:
    """Those of the sample's coarse catalogues: as the fit knows them, or as its rows show them.

    If the sample or the fit has one match radius for all rows, there are none.
    """
    known = fitted.position_errors
    if rows.position_errors is None or known is None:
        return None
    errors = dict(rows.position_errors)
    references = [survey for name, survey in surveys_of(fitted).items() if name not in known]
    for name, survey in surveys_of(rows).items():
        in_fit, counts = np.unique(names[survey.rows], return_counts=True)
        error = known.get(in_fit[counts.argmax()])
        if error is None:
            error = learned_error(survey, references, rows.match_radius)
        if error:
            errors[name] = float(error)
    return errors


def _copies_of_taylor(rows: Catalog, factors: Floats, fitted: Catalog, twins: Ints) -> Mask:
    """The rows of other catalogues that are the fit's own, but for Taylor's factor."""
    same_rm = (twins >= 0) & np.isclose(rows.rm, fitted.rm[twins], _SAME, _SAME)
    unscaled = lacks_factor(rows.rm_err, fitted.rm_err[twins] / factors)
    return same_rm & unscaled & (rows.catalog != TAYLOR_2009)


def _chosen(rule: Rule, rows: Catalog, fitted: Catalog, names: np.ndarray) -> Mask:
    """The rows that a rule of the fit chooses, among those of the catalogues that it chose from."""
    among = np.isin(names, fitted.catalog[Rule(catalog=rule.catalog).select(fitted)])
    return among & replace(rule, catalog=None).select(rows) if among.any() else among


def _error_factors(
    fit: Fit, rows: Catalog, fitted: Catalog, twins: Ints, names: np.ndarray
) -> tuple[Floats, list[str]]:
    """The model's `error_scales` for each row, and what to tell the user.

    A twin whose error is the fit's already, as in the fit's own table of sources, keeps it.
    """
    factors, messages = np.ones(len(rows)), []
    ratio = np.where(twins >= 0, fitted.rm_err[twins] / rows.rm_err, np.nan)
    unscaled = ~np.isclose(ratio, 1, _SAME)
    for scale in fit.model.error_scales:
        try:
            chosen = _chosen(scale.rows, rows, fitted, names) & unscaled
        except InputError:
            chosen = np.isclose(ratio, scale.factor, _SAME)
            if unknown := np.sum((names != "") & unscaled & ~chosen):
                messages.append(
                    f"the fit multiplied the errors of some rows ({scale.rows}) by "
                    f"{scale.factor:g}. The sample lacks that column, so {counted(unknown)} may "
                    "have missed the factor. Add the column."
                )
        if chosen.any():
            factors[chosen] *= scale.factor
            messages.append(
                f"multiplied the errors of {counted(chosen.sum())} ({scale.rows}) by "
                f"{scale.factor:g}, as the fit's model does."
            )
    return factors, messages


def _trust(fit: Fit, rows: Catalog, fitted: Catalog, twins: Ints, names: np.ndarray) -> Mask:
    """A twin has its trust in the fit, and another row that of its catalogue or the split's rules.

    The sample's own `vip` column decides instead, as in a fit, unless the model has a split or
    names catalogues to trust. It always decides for catalogues that are not in the fit.
    """
    assert fitted.vip is not None
    split = fit.model.split
    if rows.vip is not None and split is None and not fit.model.trust:
        return rows.vip
    vip = np.isin(names, np.setdiff1d(fitted.catalog[fitted.vip], fitted.catalog[~fitted.vip]))
    split = NAMED_SPLITS[split] if isinstance(split, str) else split or Split()
    for rule in split.vip if split.random_vip is None else ():
        with suppress(InputError):  # without its column a row stays untrusted, which is safe
            vip |= _chosen(rule, rows, fitted, names)
    vip = np.where(twins >= 0, fitted.vip[twins], vip)
    return vip if rows.vip is None else np.where(names == "", rows.vip, vip)
