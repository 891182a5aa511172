"""What `population` and `stack` share: the chains on a chosen sample, and its folder.

ArviZ takes seconds to import, which a refusal should not have to wait for. So whatever needs it is
imported where it is used.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.grouping import quantile_bins
from ppl_faraday.errors import check_choice, warn_each
from ppl_faraday.files import FORMAT_VERSION, PathLike, fingerprint
from ppl_faraday.fitting.fit import Fit, sources_in_fit
from ppl_faraday.jobs import progress_bar
from ppl_faraday.mcmc.chains import Records, run_identity
from ppl_faraday.mcmc.goal import SamplerOptions
from ppl_faraday.populations import groups as results
from ppl_faraday.populations import posterior as inference
from ppl_faraday.populations.model import PopulationProblem
from ppl_faraday.populations.sample import Sample
from ppl_faraday.resources import in_background, require_memory, return_freed_memory, thread_map
from ppl_faraday.storage.run_folder import Run, claim_population_folder, extending

#: The check by latitude: its bands, the fewest sources in one, and each one's draws.
_BANDS, _FEWEST_IN_BAND, _BAND_DRAWS = 3, 20, 100

#: The draws in each of two chains, for the plain or adjusted answer that is not the main one.
_OTHER_DRAWS = 300

#: Bytes: for JAX and the fit, for each source, and for a log likelihood with its replicate.
_BASE, _PER_SOURCE, _PER_LIKELIHOOD = 1.5e9, 2e4, 8

Groups = dict[str, xr.Dataset]


class PopulationRun:
    """One call's settings, which are checked at once, and its steps, which follow in this order.

    Attributes:
        notes: the warnings so far, which the summary repeats.
    """

    def __init__(
        self, extragalactic: str, options: SamplerOptions, output: PathLike | None
    ) -> None:
        check_choice("extragalactic model", extragalactic, ("gaussian", "student"))
        self.extragalactic, self.heavy = extragalactic, extragalactic == "student"
        self.options, self.notes = options, list[str]()
        self.folder = None if output is None else Path(output)
        self._run: Run | None = None

    @contextmanager
    def claimed(self, inputs: Sequence[Any], *more_files: str) -> Iterator[None]:
        """Hold the output folder during the block. Refuse to lose an input or a user's file.

        Args:
            more_files: those that the caller writes there itself.
        """
        overwrite = self.options.overwrite
        with claim_population_folder(self.folder, *more_files, inputs=inputs, overwrite=overwrite):
            self.options = extending(self.folder, self.options)
            yield

    def admit(self, sample: Sample) -> None:
        """Refuse a sample that would not fit in memory, and warn of what choosing it found."""
        size, goal = len(sample.rows), self.options.goal
        pointwise = min(size * goal.chains * goal.likely_draws, results.MOST_LIKELIHOODS)
        needed = _BASE + _PER_SOURCE * size + _PER_LIKELIHOOD * pointwise
        require_memory(needed, f"a population of {size:,} sources", "Use a subset.")
        self.notes += [
            *sample.rows.warnings,
            *warn_each(sample.warnings, stacklevel=3),
        ]

    def sample(
        self,
        fit: Fit,
        sample: Sample,
        problem: PopulationProblem,
        *,
        refitted: bool,
        latitudes: bool,
    ) -> Groups:
        """Run the chains, or go on with the saved ones. Return the datasets of posterior.nc."""
        from ppl_faraday.mcmc.rounds import rounds
        from ppl_faraday.populations.summary import watched

        return_freed_memory()
        prior, first = inference.prior_draws(problem)
        posterior = _prepared(first)
        target, tuning = posterior.target, posterior.tuned(self.options.tuning)
        identity = run_identity(fit, tuning, sample_or_law=_fingerprint(target))
        if self.folder:
            self._run = Run(self.folder, identity, overwrite=self.options.overwrite)

        def watch(records: Records) -> Any:
            return watched(results.posterior_draws(target, sample, records["z"]), prior)

        with rounds(replace(self.options, tuning=tuning), self._run) as sampler:
            found, ending = sampler.run(target, posterior.advance, watch)
        return_freed_memory()
        attrs = {
            "format_version": FORMAT_VERSION,
            **identity,
            **ending,
            **sample.about,
            "extragalactic": self.extragalactic,
            "control": sample.groups.names[sample.control],
            "sampler": posterior.sampler,
            "foreground": "multiscale",
            "foreground_refitted": int(refitted),
        }
        groups = results.population_groups(target, sample, found, prior, tuning.seed, attrs)
        in_fit = sources_in_fit(fit, sample.rows)[np.argsort(sample.place)]
        groups["sources"]["in_fit"] = "source", in_fit
        kept = groups["log_likelihood"].sizes["source"]
        if kept < len(sample.rows):
            message = (
                f"to save space, the log likelihood holds {kept:,} of the {len(sample.rows):,} "
                "sources, so az.loo scores only those. The posterior rests on all."
            )
            self.notes += warn_each([message], stacklevel=3)
        if latitudes and len(sample.rows) >= _BANDS * _FEWEST_IN_BAND:
            groups |= self._by_latitude(first, posterior, sample)
        if sample.adjustment.pivots:
            groups |= self._other_answer(target.problem, sample)
        return groups

    def _other_answer(self, problem: PopulationProblem, sample: Sample) -> Groups:
        """The group `adjusted` if the main answer is plain, and else the group `plain`."""
        adjustment = sample.adjustment
        name = "plain" if adjustment.is_asked else "adjusted"
        with progress_bar(f"{name} answer", 1, self.options.progress) as bar:
            problem = replace(problem, covariates=adjustment.of_other_answer)
            posterior = _prepared(inference.prior_draws(problem)[1])
            chain = partial(posterior.draws, self.options.tuning, _OTHER_DRAWS)
            z = np.array(thread_map(chain, range(2)))
            bar.update()
        draws = results.posterior_draws(posterior.target, sample, z)
        pivots = "column", list(adjustment.pivots.values())
        return {name: draws.assign_coords(column=list(adjustment.pivots), pivot=pivots)}

    def _by_latitude(
        self,
        first: inference.PopulationTarget,
        posterior: inference.Prepared,
        sample: Sample,
    ) -> Groups:
        bands = quantile_bins(np.abs(sample.rows.b), _BANDS)
        parts = [bands.of_row == band for band in range(len(bands.names))]
        if len(parts) < 2 or min(map(np.sum, parts)) < _FEWEST_IN_BAND // 2:
            return {}

        def of_band(part: Mask) -> dict[str, Floats]:
            target, z = inference.posterior_of_a_part(
                first, posterior, part, self.options.tuning, _BAND_DRAWS
            )
            bar.update()
            return results.parameter_draws(target, sample, z)

        with progress_bar("bands of latitude", len(parts), self.options.progress) as bar:
            draws = thread_map(of_band, parts)
        return {"latitude": results.latitude_group(posterior.target, sample, bands, draws)}

    def summary(self, groups: Groups) -> dict[str, Any]:
        """That of summary.json. Its warnings are issued, and joined by the earlier ones."""
        from ppl_faraday.mcmc.diagnostics import budget_warnings
        from ppl_faraday.populations.summary import summarise

        summary = summarise(groups)
        found, first = warn_each(summary["warnings"], stacklevel=3), len(budget_warnings(summary))
        return summary | {"warnings": [*found[:first], *self.notes, *found[first:]]}

    def save(self, groups: Groups, summary: dict[str, Any], page: str) -> None:
        """Write posterior.nc, report.html and summary.json."""
        assert self._run
        self._run.finish(groups, summary, {"report.html": page})


def _prepared(unadapted: inference.PopulationTarget) -> inference.Prepared:
    """`inference.prepared`, while what follows it is compiled."""
    compiling = in_background(lambda: inference.compile_ahead(unadapted))
    try:
        return inference.prepared(unadapted)
    finally:
        wait([compiling])
        return_freed_memory()


def _fingerprint(target: inference.PopulationTarget) -> str:
    """Of the data and the coordinates. Those follow the density, and so any change of the law."""
    leaves = [np.ascontiguousarray(leaf).data for leaf in jax.tree.leaves(target)]
    return fingerprint(repr(target.layout).encode(), *leaves)
