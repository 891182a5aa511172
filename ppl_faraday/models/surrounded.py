"""What a fit tells the analysis of a population about that sample's foreground and errors."""

from typing import Any, NamedTuple

from ppl_faraday._types import Floats
from ppl_faraday.sky.graph import Graph

#: The sampled level scales this band and all smaller ones, and the slope tilts those below it.
FIRST_SMALL, PIVOT = 2, 3


class Neighbourhood(NamedTuple):
    """The sample's sources, followed by the fit's that help to predict them.

    Attributes:
        graph: for each of the sample's sources, some of the fit's and some earlier ones.
        log_amplitude: of every point, shape (points, bands).
        log_noise, value: of the fit's sources as neighbours.
        step: the fit's step in log amplitude from one unresolved band to the next.
        spreads: the fit's own uncertainty of the small bands' level, and of that step.
    """

    graph: Graph
    log_amplitude: Floats
    log_noise: Floats
    value: Floats
    step: Any
    spreads: Floats


class Surrounded(NamedTuple):
    """A sample within a fit.

    Attributes:
        mean, variance: of the foreground at each source, predicted without that source.
        neighbourhood: None if those predictions are all that the fit can give.
        error_scales: for each catalogue whose errors the fit learned, the mean and spread of its
            log error scale, and the share of its sources that are not in the sample.
    """

    mean: Floats
    variance: Floats
    neighbourhood: Neighbourhood | None
    error_scales: dict[str, tuple[float, float, float]]
