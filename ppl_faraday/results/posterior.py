"""The groups of posterior.nc, from the chains' draws.

Per-source draws would outgrow everything else, so their number is bounded twice over: every draw
is kept for a few sources, and a few draws for every source. Means and widths use all draws.
"""

from typing import Any

import numpy as np
import xarray as xr

from ppl_faraday._stats import Stream, spaced
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.inference.sampling.chains import STATISTICS
from ppl_faraday.inference.sampling.conditionals import draw_scatter, draw_sources, log_likelihood
from ppl_faraday.models.basis import multipoles, orders
from ppl_faraday.models.reduced import Problem
from ppl_faraday.threads import thread_map

#: The most values that one per-source variable holds, if that allows one row and draw a chain.
MOST_VALUES = 2_000_000


#: Replicates of the data, and their rows: enough to see a tail of 1%, in under 2 MB.
REPLICATES, _REPLICATED_ROWS = 100, 4000
_PER_SOURCE = ("phi_g", "phi_e", "log_eta")
DRAWS = ("chain", "draw")


def chosen_rows(trusted: Mask, most: int) -> Ints:
    """At most `most` rows, the same in every run, and half of them trusted if there are enough."""
    vip, sip = (
        np.random.default_rng(0).permutation(np.flatnonzero(x)) for x in (trusted, ~trusted)
    )
    vip = vip[: max(most // 2, most - len(sip))]
    return np.sort(np.concatenate([vip, sip[: most - len(vip)]]))


def posterior_groups(
    problem: Problem, draws: dict[str, np.ndarray], seed: int, attrs: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Draw η_i, φ_e and replicated data for `draws` (chains, draws, ...), and label it all."""
    sigma_e = problem.priors.sigma_e * np.exp(draws["log_eta_e"] / 2)
    (chains, length), size = sigma_e.shape, len(problem.rm)
    vip = np.isin(np.arange(size), problem.vip)
    followed = chosen_rows(vip, max(1, MOST_VALUES // sigma_e.size))
    replicated = chosen_rows(vip, _REPLICATED_ROWS)
    joint = spaced(length, MOST_VALUES // (size * chains))
    repeats = spaced(length, REPLICATES // chains)
    traces = np.empty((3, chains, length, len(followed)), np.float32)
    skies = np.empty((2, chains, len(joint), size), np.float32)
    replicates = np.empty((chains, len(repeats), len(replicated)), np.float32)

    def depth(s: Floats) -> Floats:
        return problem.amplitude * problem.basis.synthesis(s)

    def complete(chain: int) -> Floats:
        rng, sums = Stream.SOURCES.rng(seed, chain), np.zeros((2, len(_PER_SOURCE), size))
        for draw, (s, sigma) in enumerate(zip(draws["s"][chain], sigma_e[chain], strict=True)):
            phi_g = depth(s)
            eta, phi_e = draw_sources(problem, problem.rm - phi_g, sigma, rng)
            values = np.array([phi_g, phi_e, np.log(eta)])
            sums[0] += values
            sums[1] += values**2
            traces[:2, chain, draw] = values[1:, followed]
            traces[2, chain, draw] = log_likelihood(problem, problem.rm - phi_g, sigma, followed)
            for place in np.flatnonzero(joint == draw):
                skies[:, chain, place] = values[1:]
            for place in np.flatnonzero(repeats == draw):
                replicates[chain, place] = (phi_g + draw_scatter(problem, sigma, rng))[replicated]
        return sums

    mean, square = np.sum(thread_map(complete, range(chains)), axis=0) / sigma_e.size
    std = np.sqrt(np.maximum(square - mean**2, 0))
    if problem.held_eta is not None:
        std[-1] = 0
    by_source, steps = (*DRAWS, "source"), {"chain": np.arange(chains), "draw": np.arange(length)}
    scale = np.sqrt(problem.noise + sigma_e.mean() ** 2)
    firsts = 2 ** np.arange(problem.lmax.bit_length())
    octaves = [part.mean(axis=-1) for part in np.split(draws["log_cl"], firsts[1:] - 1, axis=-1)]
    attrs = attrs | {"plot_variables": "sigma_e " * bool(vip.any()) + "log_cl_octave"}
    return {
        "posterior": xr.Dataset(
            {
                "sigma_e": (DRAWS, sigma_e),
                "log_eta_e": (DRAWS, draws["log_eta_e"]),
                "log_cl": ((*DRAWS, "ell"), draws["log_cl"]),
                "log_cl_octave": ((*DRAWS, "first_ell"), np.stack(octaves, axis=-1)),
                "s": ((*DRAWS, "mode"), draws["s"]),
                "phi_e": (by_source, traces[0]),
                "log_eta": ((*DRAWS, "sip_source"), traces[1][..., ~vip[followed]]),
            },
            {
                **steps,
                "ell": np.arange(1, problem.lmax + 1),
                "first_ell": firsts,
                "mode": np.arange((problem.lmax + 1) ** 2),
                "source": followed,
                "sip_source": followed[~vip[followed]],
            },
            attrs,
        ).drop_dims([] if len(problem.sip) else ["sip_source"]),
        "sample_stats": xr.Dataset({name: (DRAWS, draws[name]) for name in STATISTICS}, steps),
        "log_likelihood": xr.Dataset({"rm": (by_source, traces[2])}, {**steps, "source": followed}),
        "observed_data": xr.Dataset(
            {"rm": ("source", problem.rm[replicated])}, {"source": replicated}
        ),
        "posterior_predictive": xr.Dataset(
            {"rm": (by_source, replicates)}, {**steps, "draw": repeats, "source": replicated}
        ),
        "constant_data": xr.Dataset(
            {"mode_l": ("mode", multipoles(problem.lmax)), "mode_m": ("mode", orders(problem.lmax))}
        ),
        "sources": xr.Dataset(
            {
                "vip": ("source", vip),
                "trusted_std": ("source", scale),
                **{name: ("source", mean[i]) for i, name in enumerate(_PER_SOURCE)},
                **{f"{name}_std": ("source", std[i]) for i, name in enumerate(_PER_SOURCE)},
            },
            {"source": np.arange(size)},
        ),
        "source_draws": xr.Dataset(
            {"phi_e": (by_source, skies[0]), "log_eta": (by_source, skies[1])},
            {**steps, "draw": joint, "source": np.arange(size)},
        ),
    }
