"""A sampler's settings, and the pieces in which its chains are run."""

from dataclasses import dataclass

import numpy as np

from ppl_faraday._checks import check_count, check_number
from ppl_faraday.errors import InputError

#: The sites that NUTS samples. Everything else in a piece is a statistic of the sampler.
SITES = ("s", "log_cl", "log_eta_e")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What decides a chain's path, apart from the problem."""

    warmup: int = 200
    target_accept: float = 0.8
    max_depth: int = 9
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, at_least=10)
        check_count("seed", self.seed)
        check_number("target_accept", self.target_accept, above=0)
        if self.target_accept >= 1:
            raise InputError(f"target_accept must be below 1, not {self.target_accept}.")


@dataclass(frozen=True)
class Piece:
    """Consecutive transitions of one chain, warm-up included, and its state after them."""

    draws: dict[str, np.ndarray]
    state: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.draws["energy"])


def join(chains: list[list[Piece]], keep: slice) -> dict[str, np.ndarray]:
    """The transitions `keep` of every chain, as arrays of shape (chains, draws, ...)."""
    return {
        name: np.array([np.concatenate([p.draws[name] for p in chain])[keep] for chain in chains])
        for name in chains[0][0].draws
    }
