"""A fit's foreground fitted again, so that its amplitude cannot absorb an extragalactic signal.

A fit gives each catalogue one σ_e, and lets the foreground's amplitude vary over the sky. Where the
extragalactic scatter is larger in some patches, as behind clusters, the fit therefore raises the
amplitude there, and a part of that scatter passes for Galactic. `without` fits again with the rows
in such patches left out, and `with_own_scatter` with a σ_e of their own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import MATCH_RADIUS
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.jobs import progress_bar
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.outcome import Draws, predictor
from ppl_faraday.multiscale.predict import MultiscalePosterior, posterior_of
from ppl_faraday.multiscale.problem import NoiseGroups
from ppl_faraday.multiscale.variational import Variational

_FEWEST_SOURCES = 30  # that must remain
_USUAL_STEPS = 6  # for the progress bar

#: A part of a catalogue gets its own σ_e if it has so many rows, and is among so many largest.
_FEWEST_IN_PART, _MOST_PARTS = 15, 40


class Refit(NamedTuple):
    """The new foreground, and what the user should know about it."""

    posterior: MultiscalePosterior
    warnings: list[str]


def is_current(fit: Fit) -> bool:
    """Whether it is a multiscale fit that knows of hosts, as a population's likelihood needs."""
    return bool(fit.multiscale) and posterior_of(fit).knows_hosts


def data_of(fit: Fit) -> tuple[FitData, list[str]]:
    """The fit's rows under today's multiscale model, and a warning if that is not the fit's own."""
    if is_current(fit):
        return FitData.of_fit(fit), []
    rows = replace(rows_of(fit), match_radius=fit.summary.get("match_radius", MATCH_RADIUS))
    kind = "of release 0.2.0" if fit.multiscale else "on a pixel grid"
    model, templates = fit.model, tuple[Floats, ...]()
    if fit.multiscale:
        templates = posterior_of(fit).field.basis.templates
    else:
        model = replace(model, noise="learned", amplitude="sky", extragalactic="student")
    warning = (
        f"this fit is {kind}, so its rows were fitted again with today's multiscale model, which "
        "tells the foreground's small scales from phi_e. The fit's own folder is unchanged."
    )
    return FitData.of(rows, model, templates), [warning]


def without(fit: Fit, inside: Callable[[Floats], Mask], progress: bool) -> Refit:
    """The foreground from the fit's sources that are not `inside`, and are linked to none that is.

    Args:
        inside: takes unit vectors.
    """
    data, warnings = data_of(fit)
    rows = data.rows
    kept = ~np.isin(rows.primary, rows.primary[inside(rows.vectors)])
    if kept.all() and is_current(fit):
        return Refit(posterior_of(fit), [])
    if kept.sum() < _FEWEST_SOURCES:
        raise InputError(
            f"only {kept.sum()} of the fit's sources lie beyond the last edge, which is too few to "
            "fit the foreground to. Lower the last edge of --bins, or use fewer objects."
        )
    data = FitData(rows.of_sources(kept), data.basis, data.groups, data.model)
    return fitted(fit, data, warnings, progress)


def part_names(catalogs: np.ndarray, parts: Ints) -> np.ndarray:
    """The names under which `with_own_scatter` knows these parts of catalogues."""
    return np.char.add(np.char.add(catalogs.astype(str), "\t"), parts.astype(str))


def with_own_scatter(data: FitData, catalogs: np.ndarray, parts: Ints) -> FitData | None:
    """The data when parts of its catalogues have their own σ_e and noise.

    A part that is most of its catalogue has had them already, and one of few rows could not move
    the amplitude. If every part is of those kinds, the result is None.

    Args:
        catalogs: each row's.
        parts: for each source, the number of its part, or −1.
    """
    rows, groups = data.rows, data.groups
    members = np.flatnonzero(parts[rows.source] >= 0)
    names = part_names(catalogs[members], parts[rows.source[members]])
    names, first, index, sizes = np.unique(names, True, True, True)
    parents = rows.group[members[first]]
    needed = (sizes >= _FEWEST_IN_PART) & (sizes <= np.bincount(rows.group)[parents] / 2)
    chosen = np.flatnonzero(needed)[np.argsort(-sizes[needed], kind="stable")[:_MOST_PARTS]]
    if not len(chosen):
        return None
    separate, entries = groups.count - 1 + np.arange(len(chosen)), parents.copy()
    entries[chosen], group = separate, rows.group.copy()
    group[members] = entries[index]
    names, entries = np.append(groups.names, names[chosen]), np.append(groups.entries, separate)
    low = np.append(groups.low_frequency, separate[np.isin(parents[chosen], groups.low_frequency)])
    order = np.argsort(names)
    groups = NoiseGroups(names[order], entries[order], True, low, separate)
    return FitData(rows._replace(group=group), data.basis, groups, data.model)


def fitted(fit: Fit, data: FitData, warnings: list[str], progress: bool) -> Refit:
    """The foreground for these data, which starts from the fit's if that is multiscale."""
    earlier = posterior_of(fit) if fit.multiscale else None
    solver = Variational(data, fit.summary["settings"]["seed"], earlier)
    state = solver.first_state()
    with progress_bar("steps of the refitted foreground", _USUAL_STEPS, progress) as bar:
        for state in solver.iterate(state):  # noqa: B020
            bar.total = max(bar.total, len(state.history))
            bar.update()
        bar.total = bar.n
    if not solver.converged(state):
        warnings.append(
            f"the foreground was fitted again, and had not converged after {len(state.history)} "
            "steps. Make the fit with a larger --max-steps."
        )
    if function := fit.summary.get("numpyro_model"):
        warnings.append(
            f"the foreground was fitted again with the built-in model, and not {function['name']}. "
            "Whatever that function changes is missing from this result."
        )
    parameters = solver.constrain(solver.draws(state.mean, solver.guide(state.precision)))[0]
    noise, mean = parameters.draw(slice(1, None)).noise, solver.latent.split(state.mean)
    del solver
    data.drop_graph()
    return Refit(predictor(data, Draws(parameters, noise, mean, state.frozen))[0], warnings)
