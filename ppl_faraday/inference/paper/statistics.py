"""The solves of one step, and the expectations that the updates take from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.inference.gaussian.wiener import Mock, Solution, WienerFilter, combine
from ppl_faraday.sky.spectrum import modes
from ppl_faraday.threads import thread_map

#: The number of probes above each nside. Small maps have few modes to average over, and cheap
#: solves.
_PROBES = {128: 3, 32: 5, 0: 15}


@dataclass(frozen=True)
class Statistics:
    """The posterior mean, and probes: mock data sets with the same ±1 numbers at every step."""

    wiener: WienerFilter
    mean: Solution
    probes: list[Mock]

    @classmethod
    def solve(
        cls, wiener: WienerFilter, rm: Floats, seed: int, starts: Floats, tolerance: float
    ) -> "Statistics":
        """Solve for the data and the probes, starting from an earlier step's `weights`."""
        count = next(n for above, n in _PROBES.items() if wiener.sightlines.nside > above)

        def one(index: int) -> Solution | Mock:
            start = starts[index] if len(starts) else None
            if index == 0:
                return wiener.solve(wiener.merge(rm), tolerance, start)
            rng = Stream.PROBES.rng(seed, index)
            return wiener.mock(rng, tolerance, signs=True, start=start)

        mean, *probes = thread_map(one, range(count + 1))
        assert isinstance(mean, Solution)
        return cls(wiener, mean, [probe for probe in probes if isinstance(probe, Mock)])

    @property
    def weights(self) -> Floats:
        """The solutions, shape (1 + probes, cells)."""
        return np.array([self.mean.weights, *(probe.solution.weights for probe in self.probes)])

    @cached_property
    def power(self) -> Floats:
        """Σ_m |m_lm|² / C_l of the posterior mean."""
        return self.wiener.transform.power(self.mean.white)

    @cached_property
    def resolved(self) -> Floats:
        """How many modes of each multipole the data resolve: the trace of √S R† K⁻¹ R √S."""
        power = self.wiener.transform.power
        found = np.mean([power(p.solution.white) for p in self.probes], axis=0)
        missed = np.mean([power(p.white - p.solution.white) for p in self.probes], axis=0)
        return combine(found, modes(len(found) - 1), missed)

    @property
    def second_moment(self) -> Floats:
        """The map of the posterior mean of s²; noisy, but unbiased."""
        return self.mean.field**2 + sum(p.error**2 for p in self.probes) / len(self.probes)
