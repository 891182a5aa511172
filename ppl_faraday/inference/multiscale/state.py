"""What the variational fit carries from step to step, and its stopping rule."""

from dataclasses import dataclass, field

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.models.settings import Stopping
from ppl_faraday.models.sources import Judged

#: The most updates of SVI in one step.
MOST_UPDATES = 256

#: What the stopping rule watches, and what a warning calls it.
PARTS = {
    "spectrum": "the bands' levels",
    "amplitude": "the amplitude over the sky",
    "sigma_e": "sigma_e",
    "noise": "the catalogues' noise",
}

#: After each step: σ_e; the rms change of the log of each part and of the predicted variances;
#: each part's change in posterior standard deviations; the ELBO; and the number of updates.
HISTORY = (
    "sigma_e",
    *(f"step_{part}" for part in (*PARTS, "variance")),
    *(f"shift_{part}" for part in PARTS),
    "elbo",
    "updates",
)


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step depends on, so that a saved state resumes exactly.

    Attributes:
        mean, precision: of the guide.
        predicted, variance, log_sigma_e: the `Judged`.
        move: the last step's change of the mean.
        updates: how many updates of SVI with draws the next step takes.
        history: one row per step, with the columns of `HISTORY`.
    """

    mean: Floats
    precision: Floats
    predicted: Floats
    variance: Floats
    log_sigma_e: Floats
    move: Floats
    updates: int
    history: Floats = field(default_factory=lambda: np.zeros((0, len(HISTORY))))

    @property
    def judged(self) -> Judged:
        """What the likelihood holds."""
        return Judged(self.predicted, self.variance, np.asarray(self.log_sigma_e))

    @property
    def averaged(self) -> int:
        """How many steps have used draws. Those before them climbed toward the mode."""
        return int(np.count_nonzero(self.history[:, HISTORY.index("updates")]))

    def unsettled(self, rule: Stopping) -> dict[str, float]:
        """The parts that the last two steps moved too far, and by how many standard deviations.

        One quiet step can be chance, in a slow drift along a valley.
        """
        steps = [dict(zip(HISTORY, row, strict=True)) for row in self.history[-2:]]
        return {
            name: step[f"shift_{part}"]
            for step in steps
            for part, name in PARTS.items()
            if not (step[f"shift_{part}"] < rule.shift or step[f"step_{part}"] < rule.learned)
        }
