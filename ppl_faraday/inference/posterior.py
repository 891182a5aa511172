"""What a fit of either model offers the workflows."""

from typing import Any, NamedTuple, Protocol

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.batches import Spread, in_batches
from ppl_faraday.models.noise import Classes
from ppl_faraday.models.surrounded import Surrounded


class Joint(Protocol):
    """The joint posterior of some rows' φ_e. Every array has shape (rows,)."""

    @property
    def mean(self) -> Floats:
        """Each row's posterior mean."""

    @property
    def std(self) -> Floats:
        """Each row's posterior standard deviation."""

    @property
    def prior(self) -> Floats:
        """The variance of the Gaussian prior that each row is drawn under."""

    @property
    def sharing(self) -> dict[str, Any]:
        """Any `source` and `prior_stds`, as `Samples` takes them."""

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """Joint draw number `index`, and whether its solve converged."""


class Reduced(NamedTuple):
    """What a map of low resolution has to take from the fit.

    Attributes:
        unresolved, subpixel: each row's Galactic variance above the band limit, and that within
            a pixel which the row's fitted variance already holds.
        scales: φ_e as a mixture of Gaussians: factors on σ_e², and their weights.
        factors: each row's fitted factor on σ_e².
    """

    unresolved: Floats
    subpixel: Floats | float
    scales: tuple[Floats, Floats]
    factors: Floats


class Posterior(Protocol):
    """The Galactic foreground and the laws of φ_e and noise, given a fit's rows."""

    def at(self, l: Floats, b: Floats, spread: Spread = in_batches) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation, at Galactic degrees of any shape.

        Args:
            spread: shares out the positions, if they take long enough to be worth that.
        """

    def left_out(
        self, l: Floats, b: Floats, chord: float, spread: Spread = in_batches
    ) -> tuple[Floats, Floats]:
        """The same for a list of positions, each without the rows within `chord` of it."""

    def scatter(self, rows: Catalog) -> Classes:
        """The law of φ_e plus noise for rows that the fit has not seen."""

    def joined(self, new: Catalog, prior: Floats | None, kept: Mask) -> Joint:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        Args:
            prior: the variance of a Gaussian prior on each φ_e, in place of the fit's law.
        """

    def around(self, sample: Catalog, chord: float) -> Surrounded:
        """What a population needs, with the fit's sources within `chord` of its own set aside."""

    def reduced(self, lmax: int) -> Reduced:
        """The fit's part in a model with the band limit `lmax`."""
