"""What a model says of a catalogue's calibration, where the fit is not to find that out itself."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ppl_faraday.catalog.splits import Rule
from ppl_faraday.catalog.table import TAYLOR_2009, Catalog
from ppl_faraday.errors import InputError, check_number

#: NVSS has two frequencies, so it measures an RM only modulo this step, in rad/m² (Taylor et al.
#: 2009, ApJ 702, 1230).
NVSS_STEP = 652.9


@dataclass(frozen=True, kw_only=True)
class Survey:
    """Settings of the multiscale model for some catalogues. What is left as None is fitted.

    A value of 0 turns an effect off. Of several settings for one catalogue, the last holds.

    Attributes:
        catalog: the catalogues' name, bibcode or file name, as in `Rule`. By default it is all.
        zero_point: what the catalogue adds to every RM, in rad/m².
        tile_scatter: the standard deviation of its tiles' offsets, in rad/m².
        step: it measures an RM only modulo this, in rad/m². By default only NVSS has a step.
        gap: the two ends of the range of RMs that it leaves out, in rad/m².
        polarisation_index: its scatter goes as this power of the fractional polarisation.
    """

    catalog: str | None = None
    zero_point: float | None = None
    tile_scatter: float | None = None
    step: float | None = None
    gap: tuple[float, float] | None = None
    polarisation_index: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.catalog, str | None):
            raise InputError(f"a survey's `catalog` must be one name, not {self.catalog!r}.")
        for name in "zero_point", "polarisation_index":
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        for name in "tile_scatter", "step":
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), at_least=0)
        if self.gap is not None:
            object.__setattr__(self, "gap", _checked_gap(self.gap))

    def then(self, later: "Survey") -> "Survey":
        """These settings, overridden by those that a `later` one gives."""
        given = {field.name: getattr(later, field.name) for field in fields(later)}
        return replace(self, **{name: value for name, value in given.items() if value is not None})


def _checked_gap(gap: object) -> tuple[float, float]:
    if isinstance(gap, int | float) and gap == 0:
        return 0.0, 0.0
    if not isinstance(gap, list | tuple) or len(gap) != 2:
        raise InputError(f"gap must be two RMs, as in [-3, 1], or 0 for none. It is {gap!r}.")
    for end in gap:
        check_number("each end of gap", end)
    if gap[0] > gap[1]:
        raise InputError(f"gap must have its lower end first, not {list(gap)}.")
    return float(gap[0]), float(gap[1])


def settings_of(surveys: Sequence[Survey], catalog: Catalog) -> dict[str, Survey]:
    """The settings that hold for each catalogue among these rows, in the order of their names."""
    settings = {name: Survey() for name in np.unique(catalog.catalog).tolist()}
    for survey in Survey(catalog=TAYLOR_2009, step=NVSS_STEP), *surveys:
        chosen = Rule(catalog=survey.catalog).select(catalog)
        for name in np.unique(catalog.catalog[chosen]).tolist():
            settings[name] = settings[name].then(survey)
    return settings


def check_surveys(surveys: Sequence[Survey], catalog: Catalog) -> None:
    """Refuse a setting for a catalogue that is not among these rows, as by a misspelling."""
    for survey in surveys:
        if not Rule(catalog=survey.catalog).select(catalog).any():
            names = ", ".join(np.unique(catalog.catalog)[:10])
            raise InputError(
                f"the model has settings for the survey {survey.catalog!r}, which matches no row. "
                f"The catalogues include: {names}."
            )
