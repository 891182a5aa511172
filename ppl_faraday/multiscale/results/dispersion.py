"""The one σ_e that a multiscale fit reports, although each catalogue has its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_faraday._stats import LIMIT, NO_SPREAD
from ppl_faraday._types import Floats
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.rows import Rows


class ReportedDispersion(NamedTuple):
    """σ_e of the trusted rows, pooled. Without any, the limit from the most precise catalogue.

    Attributes:
        weights: each group's weight in log σ_e, which is its inverse posterior variance.
        draws: of σ_e, or for a limit of the white scatter √(σ_e² + floor²), which bounds it.
    """

    weights: Floats
    is_limit: bool
    draws: Floats

    @classmethod
    def of(cls, rows: Rows, draws: NoiseParameters) -> "ReportedDispersion":
        """From many draws of the noise parameters."""
        group, error, trusted, *_ = rows.measurements(rows.best_row)
        weights = np.zeros(draws.log_sigma_e.shape[1])
        if trusted.any():
            chosen = np.unique(group[trusted])
            weights[chosen] = 1 / (draws.log_sigma_e[:, chosen].var(axis=0) + NO_SPREAD)
            weights /= weights.sum()
            return cls(weights, False, np.exp(draws.log_sigma_e @ weights))
        sizes = np.bincount(group)
        large = np.flatnonzero(sizes >= min(30, sizes.max()))  # a smaller one sets no useful limit
        most_precise = min(large, key=lambda number: float(np.median(error[group == number])))
        weights[most_precise] = 1
        return cls(weights, True, white_scatter(draws)[:, most_precise])

    @property
    def value(self) -> float:
        """The posterior median, or the limit."""
        return float(np.quantile(self.draws, LIMIT if self.is_limit else 0.5))

    def interval(self, probability: float) -> list[float]:
        """The central interval, or for a limit the one from zero."""
        if self.is_limit:
            return [0.0, float(np.quantile(self.draws, probability))]
        return np.quantile(self.draws, [(1 - probability) / 2, (1 + probability) / 2]).tolist()

    def reference(self, sets: NoiseParameters) -> NoiseParameters:
        """The parameters that stand behind it, as one group for each of several sets."""
        pooled = sets.map(lambda values: np.tensordot(self.weights, values, (0, 1))[:, None])
        if self.is_limit:
            return replace(pooled, log_sigma_e=np.full_like(pooled.log_dof, np.log(self.value)))
        return pooled


def white_scatter(noise: NoiseParameters) -> Floats:
    """√(σ_e² + floor²)."""
    return np.hypot(np.exp(noise.log_sigma_e), np.exp(noise.log_floor))
