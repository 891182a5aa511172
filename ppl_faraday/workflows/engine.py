"""What `fit` asks of the solver of either model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from astropy.table import Table

from ppl_faraday.inference.batches import Spread
from ppl_faraday.inference.multiscale.posterior import MultiscalePosterior
from ppl_faraday.inference.posterior import Joint
from ppl_faraday.results.foreground import Foreground

#: `draw_samples`, bound to a fit's store and settings.
Draw = Callable[..., bool]


class Outcome(NamedTuple):
    """A solver's part of the result.

    Attributes:
        summary: its keys of summary.json, among them `sigma_e` and `converged`.
        joint: what the samples were drawn from.
    """

    foreground: Foreground
    sources: Table
    summary: dict[str, Any]
    warnings: list[str]
    joint: Joint
    multiscale: MultiscalePosterior | None = None


class Solver(Protocol):
    """An iteration over states. Each is a dataclass of arrays, whose `history` starts with σ_e."""

    def first_state(self) -> Any:
        """The state before any step."""

    def iterate(self, state: Any) -> Iterator[Any]:
        """Yield the state after each step, until it converges or reaches the step limit."""


class Engine(Protocol):
    """One fit's solver, and the results that its last state gives."""

    @property
    def solver(self) -> Solver:
        """The iteration."""

    @property
    def state_type(self) -> type:
        """The class of its states."""

    def finish(self, state: Any, draw: Draw, spread: Spread) -> Outcome:
        """The maps, the table of sources and the summary, having drawn the samples."""
