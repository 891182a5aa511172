"""A fit's foreground fitted again, so that its amplitude cannot absorb an extragalactic signal.

A fit gives each catalogue one σ_e, and lets the foreground's amplitude vary over the sky. Where the
extragalactic scatter is larger in some patches, as behind clusters, the fit therefore raises the
amplitude there, and a part of that scatter passes for Galactic. `without` fits again with the rows
in such patches left out, and `with_own_scatter` with a σ_e of their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.fit import Fit, function_of
from ppl_faraday.jobs import progress_bar
from ppl_faraday.multiscale.inference.approximation import Approximation
from ppl_faraday.multiscale.inference.optimiser import Optimiser
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.rows import NoiseGroups
from ppl_faraday.multiscale.results.outcome import predictor
from ppl_faraday.multiscale.results.posterior import (
    MultiscalePosterior,
    current_data,
    is_current,
    posterior_of,
    refit_warnings,
)

_FEWEST_SOURCES = 30  # that must remain
_USUAL_STEPS = 6  # for the progress bar

#: A part of a catalogue gets its own σ_e if it has so many rows, and is among so many largest.
_FEWEST_IN_PART, _MOST_PARTS = 15, 40


class Refit(NamedTuple):
    """The new foreground, what the user should know of it, and whether a user's function ran."""

    posterior: MultiscalePosterior
    warnings: list[str]
    has_function: bool = False


def without(
    fit: Fit, inside: Callable[[Floats], Mask], function: Callable[..., Any] | None, progress: bool
) -> Refit:
    """The foreground from the fit's sources that are not `inside`, and are linked to none that is.

    Args:
        inside: takes unit vectors.
        function: a user's `numpyro_model`.
    """
    data, kept = outside(fit, inside)
    if kept.all() and is_current(fit) and function is None:
        return Refit(posterior_of(fit), [])
    return fitted(fit, data, function, progress)


def outside(fit: Fit, inside: Callable[[Floats], Mask]) -> tuple[FitData, Mask]:
    """The data that `without` fits, and which of the fit's rows it keeps."""
    data = current_data(fit)
    rows = data.rows
    kept = ~np.isin(rows.primary, rows.primary[inside(rows.vectors)])
    if kept.sum() < _FEWEST_SOURCES:
        raise InputError(
            f"only {kept.sum()} of the fit's sources lie beyond the objects, which is too few to "
            "fit the foreground to. Lower the last edge of --bins, use fewer or smaller objects, "
            "or add a wider survey to the fit."
        )
    return data.replace(rows=rows.of_sources(kept)), kept[rows.source]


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
    groups = NoiseGroups(names[order], entries[order], low, separate)
    return data.replace(rows=rows._replace(group=group), groups=groups)


def fitted(fit: Fit, data: FitData, function: Callable[..., Any] | None, progress: bool) -> Refit:
    """The foreground for these data, which starts from the fit's if that is multiscale."""
    earlier = posterior_of(fit) if fit.multiscale else None
    function = function_of(fit, function, "numpyro_model=...")
    solver = Optimiser(data, fit.summary["settings"]["seed"], earlier, function)
    state, warnings = solver.first_state(), refit_warnings(fit)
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
    draws = Approximation(solver, state.mean, state.precision, state.frozen).draws(bent=False)
    del solver
    data.drop_graph()
    return Refit(predictor(data, draws).posterior, warnings, function is not None)
