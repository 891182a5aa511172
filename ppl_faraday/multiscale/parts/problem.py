"""What `multiscale_model` takes as given, and the parameters that it draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.multiscale.parts.amplitude import Amplitudes, Features
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.rows import Links, Rows
from ppl_faraday.settings.model import Model


class Moments(NamedTuple):
    """A mean and a variance at each source."""

    mean: Any
    variance: Any

    def at(self, sources: Any) -> "Moments":
        """Those of some of the sources."""
        return Moments(self.mean[sources], self.variance[sources])


class Parameters(NamedTuple):
    """Everything that is fitted: one set, or several along a first axis of every array.

    Attributes:
        offsets: those of the tiles, the zero points of the groups, and the factors of the `Means`.
        own_mean: the mean that a user's function gives each source. It is no part of `flat`.
    """

    amplitudes: Amplitudes
    noise: NoiseParameters
    offsets: Any
    own_mean: Any = None

    def draw(self, index: Any) -> "Parameters":
        """One or some of several sets."""
        amplitudes = Amplitudes._make(values[index] for values in self.amplitudes)
        noise = self.noise.map(lambda values: values[index])
        return Parameters(amplitudes, noise, self.offsets[index])

    def parts(self) -> dict[str, Floats]:
        """The arrays of `flat`, in its order."""
        amplitudes = {"coefficient": self.amplitudes.coefficients, "knot": self.amplitudes.knots}
        return amplitudes | {"noise": self.noise.table(), "tile": self.offsets}

    def flat(self) -> Floats:
        """Each of several sets as one vector; shape (sets, parameters)."""
        return np.hstack([part.reshape(len(part), -1) for part in self.parts().values()])

    def with_values(self, flat: Floats) -> "Parameters":
        """The inverse of `flat`, for any number of sets that are shaped like these sets."""
        like = [part[0] for part in self.parts().values()]
        pieces = np.split(flat, np.cumsum([part.size for part in like[:-1]]), axis=1)
        coefficients, knots, table, offsets = (
            piece.reshape(len(flat), *part.shape) for piece, part in zip(pieces, like, strict=True)
        )
        loading = np.repeat(self.amplitudes.loading[:1], len(flat), axis=0)
        amplitudes = Amplitudes(coefficients, loading, knots)
        return Parameters(amplitudes, self.noise.with_table(table), offsets)


class Calibration(NamedTuple):
    """Which groups' calibration is fitted.

    Attributes:
        held: for each name of `surveys.HELD`, each group's value, or NaN if it is fitted.
        fitted: for each name, the groups for which it is.
        survey: each group's own number, or for a part of a catalogue that catalogue's group.
        tile_group: the group of each tile whose offset is a parameter.
    """

    held: dict[str, Floats]
    fitted: dict[str, Ints]
    survey: Ints
    tile_group: Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscaleProblem:
    """Everything that `multiscale_model` takes as given. JAX sees it as a tree of arrays.

    Attributes:
        reporting: the rows' steps and gaps, from `Rows.reporting`.
        frozen: each source's foreground plus offset, as earlier sources predict it at the estimate.
            It decides how far that source is believed when it predicts later ones. If later sources
            had a say, those that agree with a source would count more in predicting it, and the
            smallest bands would come out too weak.
        graph: each source's nearest earlier primaries.
        features: what the amplitudes at the sources are made from.
        mean_maps: the maps of the foreground's mean at the sources; shape (sources, maps).
        mean_column: the mean of each of the features' columns over the sources.
        mean_layer_weights: each knot's weight in each layer, averaged over the sources; shape
            (layers, knots).
        knot_field, knot_order: as in `AmplitudeBasis`.
        untrusted: for each group of rows, whether any is not trusted.
        kind: for each group, the kind of source that it sees. See `NoiseGroups.kinds`.
        best_of_kind: for each kind, the group whose scatter is measured best.
        separate: as in `NoiseGroups`.
        threads: how many threads the compiled loops use.
    """

    rows: Rows
    links: Links
    reporting: dict[str, Reporting]
    calibration: Calibration
    frozen: Moments
    graph: Graph
    features: Features
    mean_maps: Floats
    mean_column: Floats
    mean_layer_weights: Floats
    knot_field: Ints
    knot_order: Ints
    untrusted: Mask
    kind: Ints
    best_of_kind: Ints
    separate: Ints
    threads: Any
    model: Model

    @property
    def catalogs(self) -> slice:
        """The groups that are whole catalogues of the fit."""
        return slice(len(self.kind) - len(self.separate) - 1)

    @property
    def heavy(self) -> bool:
        """Whether φ_e has heavy tails."""
        return self.model.extragalactic == "student"

    def __repr__(self) -> str:
        return f"<MultiscaleProblem: {len(self.rows.rm)} rows, {len(self.rows.best_row)} sources>"
