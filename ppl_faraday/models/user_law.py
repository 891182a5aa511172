"""A user's own law of φ_e, and which columns and rows it can use."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpyro import handlers

from ppl_faraday._types import Mask
from ppl_faraday.catalog.covariates import column_names, possible
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.models.population import OWN_SITES
from ppl_faraday.models.population_laws import Columns

_TRIALS = 8  # draws from the prior; a row that fails in all of them always will


class SampleColumns(Mapping[str, np.ndarray]):
    """The columns as NumPy arrays. It remembers those that were asked for."""

    def __init__(self, rows: Catalog) -> None:
        self.rows, self.used = rows, dict[str, np.ma.MaskedArray]()

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.used:
            self.used[name] = possible(self.rows, name)
        values = self.used[name]
        if values.dtype.kind == "f":
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values.data, values.dtype.newbyteorder("="))

    def __contains__(self, name: object) -> bool:
        return str(name).lower() in column_names(self.rows)

    def __iter__(self) -> Iterator[str]:
        return iter(column_names(self.rows).values())

    def __len__(self) -> int:
        return len(column_names(self.rows))


@dataclass(frozen=True, eq=False)
class UserLaw:
    """The function with its columns bound, so that it can use NumPy and text on them."""

    function: Callable[[Columns], Any]
    columns: SampleColumns

    def __call__(self, _: Columns) -> Any:
        return self.function(self.columns)

    def tried(self, seed: int) -> np.ndarray:
        """Each row's width and mean at one draw from the prior; shape (2, rows)."""
        with np.errstate(all="ignore"), handlers.trace() as trace, handlers.seed(rng_seed=seed):
            found = self({})
        if taken := trace.keys() & {*OWN_SITES, "group_sigma_e", "excess_variance"}:
            raise InputError(f"the law names a site {min(taken)!r}, which is taken. Rename it.")
        size, parts = len(self.columns.rows), found if isinstance(found, tuple) else (found, 0)
        try:
            width, mean = (np.broadcast_to(np.asarray(x) + 0.0, size) for x in parts)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the law must return sigma_e, or the pair (sigma_e, mean): each one number, or "
                f"one for each of the {size} rows."
            ) from error
        return np.array([width, mean])

    def impossible(self) -> Mask:
        """Rows that never get a usable width or mean, as with the root of a negative number."""
        trials = np.array([self.tried(seed) for seed in range(_TRIALS)])
        broken = ~np.isfinite(trials).all(axis=1)
        return broken.any(axis=0) & np.all(broken | (trials[:, 0] == 0), axis=0)
