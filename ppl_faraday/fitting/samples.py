"""Joint posterior samples of φ_e, and what appendix D of Oppermann et al. 2015 does with them.

The sources share one uncertain foreground, so their φ_e are correlated. Evaluating a statistic on
each joint draw carries those correlations into its uncertainty.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppl_faraday._cards import card
from ppl_faraday._types import Floats, Ints
from ppl_faraday.errors import FaradayWarning, InputError

_BLOCK_VALUES = 4_000_000  # 16 MB of a mapped array at a time
_LARGEST_K = 0.7  # the usual limit of the Pareto shape
_FEWEST_EFFECTIVE = 50  # samples, which give a mean to a seventh of its scatter


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """Draws of every source's extragalactic part, in rad/m².

    Wherever `sources` is an argument, it is an index, index array, mask or slice.

    Attributes:
        phi_e: shape (samples, sources). Large arrays are mapped from disk.
        prior_std: the width of the Gaussian prior under which each source was drawn.
        log_weights: each sample's log weight after `reweight`, else None.
        source: where rows can share a φ_e, the source that each belongs to.
        prior_stds: where the prior's width is uncertain, the widths that the samples take in turn,
            shape (widths, sources). `prior_std` is then their rms.
    """

    phi_e: Floats
    prior_std: Floats
    log_weights: Floats | None = None
    source: Ints | None = None
    prior_stds: Floats | None = None

    def __len__(self) -> int:
        return len(self.phi_e)

    def __repr__(self) -> str:
        return f"<Samples: {len(self)} draws of {len(self.prior_std)} sources>"

    def _repr_html_(self) -> str:
        facts = {"Draws": f"{len(self):,}", "Sources": f"{len(self.prior_std):,}"}
        if self.log_weights is not None:
            facts["Reweighted"] = f"{self.ess:.0f} effective draws, Pareto k = {self.pareto_k:.2f}"
        return card("Joint draws of φₑ", facts)

    @property
    def weights(self) -> Floats:
        """Each sample's weight; they sum to 1."""
        if not len(self):
            raise InputError("this fit has no samples. Fit again with --samples 100 or more.")
        logs = np.zeros(len(self)) if self.log_weights is None else self.log_weights
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    @property
    def ess(self) -> float:
        """The effective number of samples, 1 / Σ w² of the `weights` (Kish's formula)."""
        return float(1 / np.sum(self.weights**2))

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail. Above 0.7, weighted averages are unreliable.

        As in Pareto-smoothed importance sampling, a generalised Pareto distribution is fitted to
        the largest min(n / 5, 3 √n) of the n weights. The result is −inf if those are all equal,
        and inf if they are too few or too uneven to fit.
        """
        from scipy.stats import genpareto

        ordered = np.sort(self.weights)
        size = int(min(1 / 5 * len(self), 3 * np.sqrt(len(self))))
        tail = ordered[len(self) - size :] - ordered[-size - 1]
        if ordered[-1] == ordered[-size - 1]:
            return -np.inf
        # No shape can be fitted to a very short tail, or to one that is all in one weight.
        if size < 5 or np.median(tail) < 1e-12 * tail[-1]:
            return np.inf
        return float(genpareto.fit(tail / np.median(tail), 0.5, floc=0)[0])

    def _chosen(self, sources: Any) -> Ints:
        index = np.arange(len(self.prior_std))
        try:
            return index if sources is None else np.atleast_1d(index[sources])
        except IndexError as error:
            raise InputError(f"`sources` must index {len(index)} sources: {error}") from error

    def evaluate(self, function: Callable[[Floats], ArrayLike], sources: Any = None) -> np.ndarray:
        """Apply `function` to each draw of the chosen sources (the paper's equation D.2).

        The result has shape (samples, ...), and takes no account of the weights.
        """
        chosen = self._chosen(sources)
        return np.array([function(draw[chosen].astype(float)) for draw in self.phi_e])

    def mean(
        self, function: Callable[[Floats], ArrayLike] = np.asarray, sources: Any = None
    ) -> np.ndarray:
        """The posterior mean of `function`, which by default returns φ_e itself.

        It is Σ w f(φ_e) over the draws and their `weights` (equations D.3, D.5 and D.8).
        """
        chosen = self._chosen(sources)
        pairs = zip(self.weights, self.phi_e, strict=True)
        return np.asarray(sum(w * np.asarray(function(x[chosen].astype(float))) for w, x in pairs))

    def std(
        self, function: Callable[[Floats], ArrayLike] = np.asarray, sources: Any = None
    ) -> np.ndarray:
        """The posterior standard deviation of `function`, √(Σ w (f − mean)²) (equation D.6)."""
        centre = self.mean(function, sources)
        return np.sqrt(self.mean(lambda x: (function(x) - centre) ** 2, sources))

    def correlation(self, sources: Any) -> Floats:
        """The posterior correlation matrix of the chosen sources, from equation D.4."""
        draws = self.phi_e[:, self._chosen(sources)]
        covariance = np.atleast_2d(np.cov(draws, rowvar=False, aweights=self.weights, ddof=0))
        std = np.sqrt(covariance.diagonal())
        return covariance / np.outer(std, std)

    def reweight(
        self, prior: float | Callable[[Floats], ArrayLike], sources: Any = None
    ) -> "Samples":
        """The same draws, weighted for another prior on the chosen sources.

        This is importance sampling: a draw's weight is its density under the new prior over that
        under the fit's (equation D.9). Rows of one source count once. There is a warning if too
        few draws carry the weight.

        Args:
            prior: the width of a zero-mean Gaussian, or a function that takes one draw of the
                chosen sources and returns its log density, in total or source by source.
        """
        if self.log_weights is not None:
            raise InputError("these samples are already reweighted. Start from the fit's own.")
        if not callable(prior) and not prior > 0:
            raise InputError(f"the prior's width must be above 0, not {prior}.")
        chosen = self._chosen(sources)
        stds = (self.prior_std[None] if self.prior_stds is None else self.prior_stds)[:, chosen]
        once: Ints | slice = slice(None)  # rows of one source have one prior
        if self.source is not None:
            once = np.unique(self.source[chosen], return_index=True)[1]

        def log_ratio(index: int) -> float:
            draw, std = self.phi_e[index][chosen].astype(float), stds[index % len(stds)]
            log_new = np.asarray(prior(draw) if callable(prior) else -0.5 * (draw / prior) ** 2)
            log_old = -0.5 * (draw / std) ** 2 - np.log(std / stds[0])
            if log_new.shape == draw.shape:
                return float(np.sum((log_new - log_old)[once]))
            if len(log_old[once]) < len(log_old):
                raise InputError(
                    "some chosen rows share a source: let the prior return one value per row."
                )
            return float(log_new.sum() - log_old.sum())

        log_weights = np.array([log_ratio(index) for index in range(len(self))])
        if len(self) and not np.isfinite(log_weights.max()):
            raise InputError("the new prior is NaN or infinite for a sample, or 0 for them all.")
        weighted = replace(self, log_weights=log_weights)
        ess, k = weighted.ess, weighted.pareto_k
        if k > _LARGEST_K or ess < min(_FEWEST_EFFECTIVE, len(self) / 2):
            warnings.warn(
                f"the weights have collapsed: {ess:.1f} effective samples of {len(self)}, "
                f"Pareto k = {k:.2f}. Do not trust averages over them. Reweight fewer sources, "
                "choose a prior nearer the fit's, or draw more samples.",
                FaradayWarning,
                stacklevel=2,
            )
        return weighted


def blocks(array: Any) -> Iterator[slice]:
    """Slices over the samples of a (samples, sources) array, each of a bounded size."""
    step = max(1, _BLOCK_VALUES // max(array.shape[1], 1))
    return (slice(start, start + step) for start in range(0, array.shape[0], step))
