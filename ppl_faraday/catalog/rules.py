"""Rules that choose rows: for splits, and for scaling errors."""

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ppl_faraday._checks import check_count, check_number
from ppl_faraday._types import Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError

_BOUNDS = ("b_min", "b_max", "abs_b_min", "abs_b_max", "min", "max")


@dataclass(frozen=True, kw_only=True)
class Rule:
    """The rows that meet every condition given. `Rule()` chooses all rows.

    Text conditions take one pattern or several, ignore case, and allow `*` and `?`.
    Bounds are inclusive.

    Attributes:
        catalog: the row's catalogue name, bibcode or file name.
        rm_method: RMTable's `rm_method`, for example "RM Synthesis*".
        b_min, b_max, abs_b_min, abs_b_max: Galactic latitude, in degrees.
        column: any input column, with `equals` (a value or several), `min` or `max`.
    """

    catalog: str | tuple[str, ...] | None = None
    rm_method: str | tuple[str, ...] | None = None
    b_min: float | None = None
    b_max: float | None = None
    abs_b_min: float | None = None
    abs_b_max: float | None = None
    column: str | None = None
    equals: Any = None
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        for name in _BOUNDS:
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        tested = any(value is not None for value in (self.equals, self.min, self.max))
        if tested != isinstance(self.column, str):
            raise InputError("a rule's `column` (a name) goes with `equals`, `min` or `max`.")

    def __str__(self) -> str:
        conditions = [f"{k} = {v!r}" for k, v in vars(self).items() if v is not None]
        return ", ".join(conditions) or "all rows"

    def select(self, catalog: Catalog) -> Mask:
        """The mask of chosen rows."""
        chosen = _within(catalog.b, self.b_min, self.b_max)
        chosen &= _within(np.abs(catalog.b), self.abs_b_min, self.abs_b_max)
        if self.catalog is not None:
            chosen &= _matches(catalog.catalog, self.catalog) | _matches(catalog.file, self.catalog)
        if self.rm_method is not None:
            chosen &= _matches(catalog.column("rm_method"), self.rm_method)
        if self.column is not None:
            values = catalog.column(self.column)
            if self.equals is not None:
                chosen &= _matches(values, self.equals)
            if self.min is not None or self.max is not None:
                if values.dtype.kind not in "biuf":
                    raise InputError(f"column {self.column!r} holds text: use `equals`.")
                chosen &= _within(np.ma.filled(values.astype(float), np.nan), self.min, self.max)
        return chosen


def _within(values: np.ndarray, low: float | None, high: float | None) -> Mask:
    return (values >= (-np.inf if low is None else low)) & (
        values <= (np.inf if high is None else high)
    )


def _matches(values: np.ndarray, wanted: Any) -> Mask:
    wanted = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    present, values = ~np.ma.getmaskarray(values), np.ma.getdata(values)
    if values.dtype.kind in "biuf":
        return present & np.isin(values, [w for w in wanted if not isinstance(w, str)])
    names, index = np.unique(np.where(present, values, "").astype(str), return_inverse=True)
    patterns = [str(pattern).lower() for pattern in wanted]
    texts = [name.strip().lower() for name in names]
    hits = [any(text == p or fnmatchcase(text, p) for p in patterns) for text in texts]
    return present & np.array(hits, bool)[index]


def any_of(rules: tuple[Rule, ...], catalog: Catalog) -> Mask:
    """The rows that at least one rule chooses."""
    chosen = np.zeros(len(catalog), bool)
    for rule in rules:
        chosen |= rule.select(catalog)
    return chosen


@dataclass(frozen=True, kw_only=True)
class Split:
    """Which rows are trusted (VIP), and which are used at all.

    Attributes:
        vip: a row is VIP if any of these rules chooses it.
        use: a row is used if any of these rules chooses it.
        random_vip: if given, only this many of the chosen rows, drawn at random, are VIP.
    """

    name: str = "custom"
    vip: tuple[Rule, ...] = ()
    use: tuple[Rule, ...] = (Rule(),)
    random_vip: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"a split's name must be text, not {self.name!r}.")
        for name in "vip", "use":
            given = getattr(self, name)
            rules = tuple(given) if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(rule, Rule) for rule in rules):
                raise InputError(f"a split's `{name}` must be a Rule, or a sequence of them.")
            object.__setattr__(self, name, rules)
        if self.random_vip is not None:
            check_count("random_vip", self.random_vip, at_least=1)


@dataclass(frozen=True, kw_only=True)
class ErrorScale:
    """Multiply the errors of the rows that `rows` chooses by `factor`."""

    rows: Rule
    factor: float

    def __post_init__(self) -> None:
        check_number("factor", self.factor, above=0)

    def apply(self, catalog: Catalog) -> Catalog:
        """The catalogue with scaled errors, and a note that says so."""
        chosen = self.rows.select(catalog)
        if not chosen.any():
            raise InputError(f"the error scale for {self.rows} matches no row. Correct or drop it.")
        note = f"errors of {chosen.sum()} rows ({self.rows}) multiplied by {self.factor:g}"
        scaled = np.where(chosen, self.factor, 1) * catalog.rm_err
        return replace(catalog, rm_err=scaled, notes=(*catalog.notes, note))
