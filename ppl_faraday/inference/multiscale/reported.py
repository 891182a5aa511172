"""The one σ_e that a multiscale fit reports, although each catalogue has its own."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._stats import LIMIT, NO_SPREAD
from ppl_faraday._types import Floats
from ppl_faraday.models.noise import Law
from ppl_faraday.models.sources import Rows

#: A catalogue of fewer sources does not count as the most precise, if there is a larger one.
_ENOUGH_SOURCES = 30


class Reported(NamedTuple):
    """σ_e of the trusted rows, pooled. Without any, the limit from the most precise catalogue.

    Attributes:
        weights: each group's part in it.
        draws: of σ_e, or for a limit of the white scatter √(σ_e² + floor²), which bounds it.
    """

    weights: Floats
    is_limit: bool
    draws: Floats

    @classmethod
    def of(cls, rows: Rows, laws: Law, *, learned: bool) -> "Reported":
        """From many draws of the law."""
        group, error, trusted = rows.described(rows.leader)
        weights = np.zeros(laws.log_sigma_e.shape[1])
        if trusted.any() or not learned:
            chosen = np.unique(group[trusted]) if learned else 0
            weights[chosen] = 1 / (laws.log_sigma_e[:, chosen].var(axis=0) + NO_SPREAD)
            weights /= weights.sum()
            return cls(weights, False, np.exp(laws.log_sigma_e @ weights))
        sizes = np.bincount(group)
        large = np.flatnonzero(sizes >= min(_ENOUGH_SOURCES, sizes.max()))
        best = min(large, key=lambda own: float(np.median(error[group == own])))
        weights[best] = 1
        return cls(weights, True, white_scatter(laws)[:, best])

    @property
    def value(self) -> float:
        """The posterior median, or the limit."""
        return float(np.quantile(self.draws, LIMIT if self.is_limit else 0.5))

    def interval(self, probability: float, others: Floats) -> list[float]:
        """The central interval, or for a limit the one from zero.

        Args:
            others: other draws of each group's log σ_e, whose interval it spans too.
        """
        if self.is_limit:
            return [0.0, float(np.quantile(self.draws, probability))]
        return spanning(probability, self.draws, np.exp(others @ self.weights)).tolist()

    def law(self, laws: Law) -> Law:
        """The law that stands behind it, as one group for each of several sets of parameters."""
        pooled = Law(*(np.tensordot(self.weights, values, (0, 1))[:, None] for values in laws))
        if self.is_limit:
            return pooled._replace(log_sigma_e=np.full_like(pooled.log_dof, np.log(self.value)))
        return pooled


def spanning(probability: float, *sets: Floats) -> Floats:
    """The outermost ends of the central intervals of some sets of draws."""
    ends = np.quantile(sets, [(1 - probability) / 2, (1 + probability) / 2], axis=1)
    return np.array([ends[0].min(axis=0), ends[1].max(axis=0)])


def white_scatter(law: Law) -> Floats:
    """√(σ_e² + floor²)."""
    return np.hypot(np.exp(law.log_sigma_e), np.exp(law.log_floor))
