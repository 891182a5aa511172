"""Whether Markov chains can be trusted, and what to try if not.

The diagnostics are the usual ones. R-hat compares the chains with each other, and is near 1 if they
agree. The effective sample size (ESS) is the number of independent draws that they are worth.
A divergence is a trajectory that the integrator could not follow. A low Bayesian fraction of
missing information (BFMI) means that the chain moves slowly between levels of energy.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ppl_faraday.files import FORMAT_VERSION
from ppl_faraday.mcmc.arviz_compat import Groups, bfmi, convergence

#: The usual limits, which Stan and ArviZ apply too.
MAX_RHAT, MIN_ESS, MIN_BFMI = 1.01, 400, 0.3

#: Those for all other values. The worst of hundreds exceeds 1.01 by chance alone.
MAX_OTHER_RHAT, MIN_OTHER_ESS = 1.05, 100

_MOST_DIVERGING = 0.002  # of all transitions
_MOST_SATURATED = 0.01  # of a chain's draws; a few long trajectories are chance

#: A fit's names for the sites of each catalogue, where they differ.
_AS_IN_A_FIT = {"dof": "student_dof", "floor": "error_floor"}

_Table = dict[str, np.ndarray]


class Watched(NamedTuple):
    """The variables that a run's diagnostics cover, each of shape (chains, draws, ...).

    Attributes:
        main: those of `max_rhat` and `min_ess_bulk`, which have the usual limits.
        others: all other reported parameters. Entries that the model holds fixed do not count.
        field: the many values of a map, which are not named.
        tails: whether the tail ESS of the main variables has to pass too, as a limit needs.
    """

    main: Sequence[xr.DataArray]
    others: Sequence[xr.DataArray] = ()
    field: Sequence[xr.DataArray] = ()
    tails: bool = False

    def followed_by(self, later: "Watched") -> "Watched":
        """The same variables, with the `later` draws of each chain appended."""

        def joined(ours: Sequence[xr.DataArray], theirs: Sequence[xr.DataArray]) -> list[Any]:
            return [xr.concat([a, b], a.dims[1]) for a, b in zip(ours, theirs, strict=True)]

        return self._replace(
            main=joined(self.main, later.main),
            others=joined(self.others, later.others),
            field=joined(self.field, later.field),
        )


class Mixing(NamedTuple):
    """The largest R-hat and the smallest ESS of some variables.

    Attributes:
        shortfall: about how many times as many draws they need. Both the ESS and 1 / (R-hat − 1)
            grow in proportion to the draws. So with the limits R₀ and ESS₀,

                shortfall = max((R-hat − 1) / (R₀ − 1), ESS₀ / ESS),

            and the variables pass if it is at most 1.
    """

    rhat: float
    ess: float
    shortfall: float

    @classmethod
    def of(cls, table: _Table, max_rhat: float, min_ess: float, tails: bool = False) -> "Mixing":
        """From a `_table` and its limits. A chain that never moved has no R-hat, and fails."""
        rhat = float(np.nan_to_num(table["rhat"], nan=np.inf, posinf=np.inf).max(initial=1))
        sizes = np.minimum(table["ess_bulk"], table["ess_tail"]) if tails else table["ess_bulk"]
        ess = float(np.nan_to_num(sizes).min(initial=np.inf))
        return cls(rhat, ess, max((rhat - 1) / (max_rhat - 1), min_ess / max(ess, 1)))


def mixing(watched: Watched) -> Mixing:
    """The diagnostics of the main variables, or of the others if only those fail."""
    main = Mixing.of(_table(watched.main, tail=watched.tails), MAX_RHAT, MIN_ESS, watched.tails)
    if main.shortfall > 1:
        return main
    table = _table([*watched.others, *watched.field], tail=False, varying=True)
    others = Mixing.of(table, MAX_OTHER_RHAT, MIN_OTHER_ESS)
    return others if others.shortfall > 1 else main


def _table(variables: Sequence[xr.DataArray], *, tail: bool, varying: bool = False) -> _Table:
    """The `name` and `convergence` of every entry, or only of those that are `varying`."""
    names = np.array([name for variable in variables for name in entry_names(variable)], str)
    if len(names):
        columns = np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in variables], axis=2)
        kept = (np.ptp(columns, axis=(0, 1)) > 0) | (not varying)
        if kept.any():
            return {"name": names[kept], **convergence(xr.DataArray(columns[..., kept]), tail=tail)}
    return dict.fromkeys(("name", "rhat", "ess_bulk", "ess_tail"), np.zeros(0))


def entry_names(draws: xr.DataArray) -> list[str]:
    """A name for each entry of a variable, as in `log_cl[3]`."""
    labels = product(*(draws[dim].values for dim in draws.dims[2:]))
    return [
        f"{draws.name}[{', '.join(map(str, label))}]" if label else str(draws.name)
        for label in labels
    ]


def watched_reduced(posterior: xr.Dataset) -> Watched:
    """The variables to check in a reduced run. η_i and φ_e are drawn exactly, so need no check."""
    sampled = "sigma_e" in posterior.attrs["plot_variables"].split()
    main = [posterior[name] for name in ["sigma_e"] * sampled + ["log_cl"]]
    return Watched(main, [posterior["log_cl_octave"]], [posterior["s"]])


def watched_full(groups: Groups) -> Watched:
    """The variables to check in a full run. The map is judged by its amplitude."""
    posterior, names = groups["posterior"], groups["posterior"].attrs["plot_variables"].split()
    main = [posterior[name] for name in names]
    others = [x for name, x in posterior.data_vars.items() if name not in names]
    for name, draws in groups["catalogs"].data_vars.items() if "catalogs" in groups else ():
        is_main = name == "sigma_e" and name in names
        (main if is_main else others).append(draws.rename(_AS_IN_A_FIT.get(str(name), name)))
    return Watched(main, others, [groups["latent"]["log_amplitude"]])


def summarise(groups: Groups) -> dict[str, Any]:
    """The content of mcmc/summary.json, for a run on the reduced map."""
    posterior = groups["posterior"]
    words = "sigma_e and log C_l", "a lower --lmax"
    return _sigma_e(posterior) | diagnose(groups, watched_reduced(posterior), *words)


def summarise_full(groups: Groups) -> dict[str, Any]:
    """The chains' part of mcmc-full/summary.json."""
    covered = "the catalogues' sigma_e" if "catalogs" in groups else "sigma_e"
    words = f"{covered} and the bands' levels", "a fit with --amplitude latitude"
    return _sigma_e(groups["posterior"]) | diagnose(groups, watched_full(groups), *words)


def _sigma_e(posterior: xr.Dataset) -> dict[str, Any]:
    """The posterior mean and standard deviation of σ_e, or its fixed value and 0."""
    draws = posterior["sigma_e"].values
    sampled = "sigma_e" in posterior.attrs["plot_variables"].split()
    return {
        "sigma_e_sampled": sampled,
        "sigma_e_mean": float(draws.mean() if sampled else draws.flat[0]),
        "sigma_e_std": float(draws.std()) * sampled,
    }


def diagnose(groups: Groups, watched: Watched, covered: str, simpler: str) -> dict[str, Any]:
    """A run's settings, the health of its chains, and a warning for each diagnostic that fails.

    `mixed` says whether every R-hat and ESS passes. `saturated` counts the trajectories that were
    cut short at the largest depth.

    Args:
        covered: in words, what `max_rhat` and `min_ess_bulk` cover.
        simpler: in words, a change that would make the posterior easier.
    """
    posterior, stats = groups["posterior"], groups["sample_stats"]
    main = _table(watched.main, tail=True)
    others = _table(watched.others, tail=True, varying=True)
    field = _table(watched.field, tail=False, varying=True)
    tiers = [
        _Tier("", covered, main, MAX_RHAT, MIN_ESS, watched.tails),
        _Tier("_other", "the other parameters", others, MAX_OTHER_RHAT, MIN_OTHER_ESS),
        _Tier("_s", "the map", field, MAX_OTHER_RHAT, MIN_OTHER_ESS),
    ]
    steps = stats["n_steps"].values
    summary = {
        **{key: np.asarray(value).item() for key, value in posterior.attrs.items()},
        "format_version": FORMAT_VERSION,
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "mixed": all(tier.mixing.shortfall <= 1 for tier in tiers),
        "divergences": int(stats["diverging"].sum()),
        "min_bfmi": _number(bfmi(stats).min()) if "energy" in stats else None,
        "mean_steps": float(steps.mean()),
        "saturated": int(np.sum(steps >= 2 ** posterior.attrs["max_depth"] - 1)),
        "min_ess_tail": _number(main["ess_tail"].min(initial=np.inf)),
        "parameters": _rows(main),
        "other_parameters": _rows(others),
    }
    for tier in tiers:
        if len(tier.table["name"]):
            summary[f"max_rhat{tier.suffix}"] = _number(tier.table["rhat"].max())
            summary[f"min_ess_bulk{tier.suffix}"] = _number(tier.table["ess_bulk"].min())
    warnings = [*budget_warnings(summary), *_advice(summary, tiers, simpler)]
    return summary | {"warnings": warnings}


class _Tier(NamedTuple):
    """Variables with common limits, the `suffix` of their keys in a summary, and their `words`."""

    suffix: str
    words: str
    table: _Table
    max_rhat: float
    min_ess: float
    tails: bool = False

    @property
    def mixing(self) -> Mixing:
        return Mixing.of(self.table, self.max_rhat, self.min_ess, self.tails)

    def worst(self, key: str, sign: int) -> str:
        """A sentence that names the entry at which `sign` times a diagnostic is largest."""
        name = self.table["name"][np.argmax(sign * self.table[key])]
        return f" The worst is {name}." * (self.suffix != "_s")


def _rows(table: _Table) -> list[dict[str, Any]]:
    return [
        {key: str(x[i]) if key == "name" else _number(x[i]) for key, x in table.items()}
        for i in range(len(table["name"]))
    ]


def _number(value: Any) -> float | None:
    """The value, or None if it is not finite: a chain that never moved has no R-hat."""
    return float(value) if np.isfinite(value) else None


def budget_warnings(summary: dict[str, Any]) -> list[str]:
    """One that says that the run spent its budget, if it did. It precedes all other warnings."""
    if "remedy" not in summary:
        return []
    budget = "draws"
    if summary["stopped_by"] == "max_time":
        budget = f"time, {summary['max_time']:g} s"
    return [
        f"the run spent its budget of {budget}, before its diagnostics passed. So its results, "
        f"from {summary['chains']} x {summary['draws']:,} draws, are provisional. "
        + summary["remedy"]
    ]


def _advice(summary: dict[str, Any], tiers: list[_Tier], simpler: str) -> list[str]:
    """One warning for each diagnostic that fails, with what to try."""
    messages, draws = [], summary["draws"]
    if (count := summary["divergences"]) >= _MOST_DIVERGING * draws * summary["chains"]:
        higher = 1 - (1 - summary["target_accept"]) / 4
        messages.append(
            f"{count} of {draws * summary['chains']} transitions diverged, so part of the "
            f"posterior may be missed. Try --target-accept {higher:.6g}, or {simpler}."
        )
    more = "" if "remedy" in summary else " Without --draws, a run goes on until it passes."
    if tier := next((x for x in tiers if x.mixing.rhat > x.max_rhat), None):
        messages.append(
            f"the chains disagree: R-hat reaches {tier.mixing.rhat:.3f} for {tier.words} (limit "
            f"{tier.max_rhat}), so the estimates are not reliable yet."
            f"{more}{tier.worst('rhat', 1)}"
        )
    if tier := next((x for x in tiers if x.mixing.ess < x.min_ess), None):
        messages.append(
            f"too few effective draws: the effective sample size is {tier.mixing.ess:.0f} for "
            f"{tier.words} (limit {tier.min_ess}), so the intervals are still noisy."
            f"{more}{tier.worst('ess_bulk', -1)}"
        )
    # Trajectories that are cut short bias nothing, and matter only if the chains have not mixed.
    cut_short = summary["saturated"] > _MOST_SATURATED * draws and not summary["mixed"]
    if summary.get("sampler") != "slice" and (cut_short or (summary["min_bfmi"] or 0) < MIN_BFMI):
        messages.append(
            f"the chains explore slowly: {summary['saturated']} trajectories were cut short, and "
            f"the lowest BFMI, which measures how freely a chain changes its energy, is "
            f"{summary['min_bfmi'] or 0:.2f} (limit {MIN_BFMI}). The tails of the posterior may be "
            f"missed. Try {simpler}, and check that the fit converged."
        )
    return messages
