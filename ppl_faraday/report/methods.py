"""A paragraph for the methods section of a paper, with one run's own settings and numbers.

Each function returns the `Section` of one kind of report. The sentences state only what the run's
summary records, so that they stay true for any choice of options.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ppl_faraday.catalog.source import counted
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.populations.estimates import with_error
from ppl_faraday.report.page import Section

_PAPER = "Oppermann et al. (2015)"
_HALF_WIDTH = "the half-width of the interval that holds 68% of the extragalactic RMs"
_UNIT = "rad/m²"
_MOST_GROUPS = 8  # that a paragraph lists


def _section(sentences: Sequence[str], *, finished: bool) -> Section:
    advice = (
        "This paragraph states what this run did and found. Read any warnings at the top of this "
        "page first. Then adapt it for your paper, and add your data's names and any cuts."
        if finished
        else "This run did not converge, so do not publish the numbers in this paragraph yet."
    )
    return Section("For your paper", [advice], quotation=" ".join(filter(None, sentences)))


def _foreground(fit: Fit) -> list[str]:
    """The sentences that describe a fit's data and model."""
    summary, model = fit.summary, fit.model
    opening = (
        f"We modelled the Galactic foreground with ppl_faraday {summary['package_version']}, "
        f"using {counted(summary['n_sources'], 'rotation measure')} (RMs) from "
        f"{counted(len(summary['catalogs']), 'catalogue')}."
    )
    if summary["n_vip"] == summary["n_sources"]:
        errors = "We took all quoted errors as correct."
    else:
        widened = "allowed those of the others to be larger"
        if model.noise == "learned":
            widened = "fitted an error scale, a floor and a share of outliers to the others"
            widened += ", for each catalogue"
        errors = f"We took the quoted errors of {summary['n_vip']:,} RMs as correct, and {widened}."
    if not fit.multiscale:
        extended = ", with the extensions of release 0.1.0" * model.multiscale
        return [
            opening,
            f"Following {_PAPER}{extended}, the foreground was an isotropic Gaussian field times a "
            f"profile in latitude, on a HEALPix grid with nside {model.nside}. We estimated its "
            "power spectrum and that profile from the data by empirical Bayes.",
            "A source with several RMs counted once, by its best one."
            * (summary.get("n_distinct_sources", summary["n_sources"]) < summary["n_sources"]),
            errors,
        ]
    varied = "over the sky" if model.amplitude == "sky" else "with latitude"
    if names := [template["name"] for template in summary.get("templates", [])]:
        varied += f" and with {', '.join(names)}"
    law = "a heavy-tailed" if model.extragalactic == "student" else "a Gaussian"
    shared = ", and were largely shared by the components of one radio galaxy"
    inferred = "by variational inference"
    if "chains" in summary:
        inferred = f"with {_chains(summary)}"
    function = summary.get("numpyro_model")
    means = [mean["name"] for mean in summary.get("means", [])]
    return [
        opening,
        f"Its multiscale model extends that of {_PAPER}. The foreground was the sum of seven "
        "Matérn-3/2 Gaussian fields with scales from 40° to 0.01°, whose amplitudes varied "
        f"{varied}. The extragalactic RMs had {law} distribution{shared * ('n_hosts' in summary)}.",
        f"Its mean was a fitted multiple of {' plus one of '.join(means)}." if means else "",
        errors,
        _calibration(summary["catalogs"]),
        "The foreground was integrated out with the approximation of Vecchia (1988), and the "
        f"parameters were inferred {inferred}.",
        f"We changed this model with the NumPyro function {function['name']}." if function else "",
    ]


def _calibration(catalogs: Sequence[Mapping[str, Any]]) -> str:
    """The sentence that names those of the surveys' effects which some catalogue has."""
    effects = {
        "zero_point_std": "each catalogue's zero point",
        "n_tiles": "the offsets of tiles",
        "polarisation_index_std": "scatter that follows a power of the fractional polarisation",
        "step": "nπ ambiguities",
        "gap_high": "the RMs that a catalogue leaves out around zero",
    }
    present = [words for key, words in effects.items() if any(x.get(key) for x in catalogs)]
    return f"The model allowed for {'; '.join(present)}." if present else ""


def _chains(summary: Mapping[str, Any]) -> str:
    """How the chains were run, as a noun phrase."""
    runs = f"{counted(summary['chains'], 'chain')} of {summary['draws']:,} draws"
    if summary.get("max_rhat") and summary.get("min_ess_bulk"):
        runs += (
            f"; R-hat at most {summary['max_rhat']:.3f}, effective sample size at least "
            f"{summary['min_ess_bulk']:,.0f}"
        )
    if summary.get("sampler") == "slice":
        return f"a slice sampler whose proposals came from a fitted normalising flow ({runs})"
    if summary.get("sampler") == "hmc":
        return f"Hamiltonian Monte Carlo ({runs})"
    return f"the No-U-Turn Sampler of NumPyro ({runs})"


def _dispersion(fit: Fit) -> str:
    """The sentence that gives a fit's σ_e."""
    summary = fit.summary
    if not summary["sigma_e_fitted"]:
        return f"We fixed the extragalactic scatter at σₑ = {fit.sigma_e:.2f} {_UNIT}."
    if summary.get("sigma_e_is_upper_limit"):
        return (
            "The extragalactic scatter and any floor under the errors are together below "
            f"{fit.sigma_e:.2f} {_UNIT}, with 95% probability."
        )
    meaning = _HALF_WIDTH if fit.multiscale else "the standard deviation of the extragalactic RMs"
    low, high = summary["sigma_e_interval"]
    return (
        f"For the RMs with trusted errors, {meaning} is σₑ = {fit.sigma_e:.2f} {_UNIT} (68% "
        f"interval {low:.2f} to {high:.2f})."
    )


def of_fit(fit: Fit) -> Section:
    """For the report of a fit."""
    return _section([*_foreground(fit), _dispersion(fit)], finished=fit.converged)


def of_comparison(fit: Fit, summary: Mapping[str, Any]) -> Section:
    """For the comparison of a fit with MCMC."""
    what = "the same model" if summary.get("full") else f"a map with ℓ ≤ {summary['lmax']}"
    check = (
        f"To check the fit, we sampled {what} with {_chains(summary['diagnostics'])}. This moved "
        f"the foreground by {summary['map']['shift_rms']:.2f} standard deviations (rms), and "
        f"multiplied its median uncertainty by {summary['map']['width_ratio']:.2f}."
    )
    finished = not summary["diagnostics"]["warnings"]
    return _section([*_foreground(fit), _dispersion(fit), check], finished=finished)


def of_splits(fits: Mapping[str, Fit]) -> Section:
    """For a sweep over splits, whose fits differ only in the rows that they trust and use."""
    first = next(iter(fits.values()))
    values = ", ".join(f"{fit.sigma_e:.1f} ({name})" for name, fit in fits.items())
    sweep = (
        f"We repeated the fit for {counted(len(fits), 'choice')} of the RMs whose errors are "
        f"trusted, and found σₑ = {values}, in {_UNIT}."
    )
    finished = all(fit.converged for fit in fits.values())
    return _section([*_foreground(first), sweep], finished=finished)


def _sampling(summary: Mapping[str, Any]) -> list[str]:
    """The sentences that describe the inference of a population or a stack."""
    law = "a Gaussian"
    for row in summary["parameters"]:
        if row["name"] == "student_dof":
            law = f"Student's t distribution (with about {row['median']:.1f} degrees of freedom)"
    return [
        f"We described the extragalactic RMs by {law}, whose width σₑ is {_HALF_WIDTH}, and "
        "includes any floor under the quoted errors.",
        f"With the foreground integrated out, we sampled the posterior with {_chains(summary)}.",
        _adjusted(summary["adjustment"]),
    ]


def _adjusted(adjustment: Mapping[str, Any] | None) -> str:
    if adjustment is None or adjustment["in_posterior"] == "plain":
        return ""
    columns = " and ".join(f"{name} = {pivot:g}" for name, pivot in adjustment["pivots"].items())
    return f"The widths followed a fitted power law, and are given at {columns}."


def _estimate(name: str, row: dict[str, Any], prefix: str, *, is_limit: bool) -> str:
    if is_limit:
        return f"{name} < {row[prefix + 'limit']:.3g} {_UNIT} (95% limit)"
    return f"{name} = {with_error(row, prefix).replace('+/-', '±')} {_UNIT}"


def _listed(parts: list[str]) -> str:
    more = f"; and {len(parts) - _MOST_GROUPS} more" * (len(parts) > _MOST_GROUPS)
    return "; ".join(parts[:_MOST_GROUPS]) + more


def _found(opening: str, parts: list[str], summary: Mapping[str, Any]) -> list[str]:
    """The sentences that give the groups' results, and say which of them are less sure."""
    sentences = [f"{opening} {_listed(parts)}. Errors are posterior standard deviations."]
    sentences *= bool(parts)
    if names := [row["name"] for row in summary["groups"] if row["prior_decides"]]:
        sentences.append(f"The data do not constrain σₑ for {_listed(names)}.")
    return sentences


def of_population(fit: Fit, summary: Mapping[str, Any], law: str) -> Section:
    """For a population, whose `law` is given in words or as a formula."""
    groups, found = summary["groups"], []
    for row in (row for row in groups if not row["prior_decides"]):
        text = _estimate("σₑ", row, "sigma_e_", is_limit=row["is_upper_limit"])
        if len(groups) > 1:
            text += f" for the group {row['name']} ({counted(row['n'], 'source')})"
        found.append(text)
    sample = f"Our sample has {counted(summary['n_sources'], 'source')}."
    if summary["law"] != "groups":
        sample += f" We fitted the law {law}."
    if summary["foreground_refitted"]:
        sample += (
            " We fitted the foreground again with the multiscale model, and let any group of these "
            "sources that is clumped on the sky have a separate σₑ."
        )
    sentences = [
        *_foreground(fit),
        sample,
        *_sampling(summary),
        *_found("We found", found, summary),
    ]
    if any(row["is_extrapolated"] for row in groups):
        sentences.append(
            "Where σₑ is below the foreground's uncertainty, as it is here, it depends on "
            "extrapolating the Galactic spectrum to scales below the sources' spacing."
        )
    return _section(sentences, finished=summary["mixed"])


def of_stack(fit: Fit, summary: Mapping[str, Any]) -> Section:
    """For a stack."""
    *bins, control = summary["groups"]
    found = [
        _estimate("σₓ", row, "excess_", is_limit=row["excess_is_upper_limit"])
        + f" at {row['name']} {summary['scale']} ({counted(row['n'], 'source')})"
        for row in bins
        if not row["prior_decides"]
    ]
    sample = (
        f"We matched {counted(summary['n_sources'], 'source')} to the nearest of "
        f"{counted(summary['n_objects'], 'object')} in {summary['objects']}, and took the "
        f"{control['n']:,} beyond the last bin as the control. We fitted the multiscale foreground "
        "again without the sources in the bins, and let those behind one object share a part of "
        "their RM."
    )
    if summary["own_radius"]:
        sample += (
            f" We left out the sources within {summary['own_radius']:.0f}″ of an object's centre "
            "as its own, unless their redshifts put them behind it."
        )
    profile = "The excess followed the profile of a β model." * (summary["law"] == "beta")
    opening = "In the observer's frame, the excess scatter σₓ = √(σₑ² − σₑ² of the control) is"
    sentences = [*_foreground(fit), sample, profile, *_sampling(summary)]
    sentences += _found(opening, found, summary)
    return _section(sentences, finished=summary["mixed"])
