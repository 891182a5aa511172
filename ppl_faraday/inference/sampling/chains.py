"""A sampler's settings, and the pieces in which its chains are run."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppl_faraday._checks import check_count, check_number
from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError

#: The sampler's own statistics. Everything else in a piece is the target's record.
STATISTICS = ("lp", "energy", "diverging", "n_steps", "acceptance_rate", "step_size")
#: The fewest transitions that are kept or that tune. R-hat needs a few in each half of a chain.
FEWEST = 10
#: The usual draws of each chain. Four such chains reach the ESS that the diagnostics ask for.
DRAWS = 1000


class Target(Protocol):
    """A density in coordinates in which it is near a standard normal. It is a pytree of JAX."""

    @property
    def adapts_metric(self) -> bool:
        """Whether warm-up also tunes each coordinate's scale, and not the step size alone."""

    def start(self, rng: np.random.Generator) -> Floats:
        """A chain's first position."""

    def potential(self, z: Any) -> Any:
        """Minus the log density."""

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """What to keep of a draw, and the log Jacobian of the coordinates."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What decides a chain's path, apart from the problem.

    Attributes:
        warmup_depth, max_depth: a trajectory is doubled at most this often, in warm-up and after.
    """

    warmup: int = 200
    target_accept: float = 0.8
    warmup_depth: int = 9
    max_depth: int = 9
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, at_least=FEWEST)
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
