"""Choosing rows: which are used, which are trusted, and whose errors are scaled.

Oppermann et al. 2015 split the rows in two. The quoted errors of the VIP rows are trusted, so those
rows measure σ_e, while the variances of the others (SIP) are fitted. A `Rule` chooses rows, and
`Split` and `ErrorScale` are made of rules. `NAMED_SPLITS` holds the nine splits of the paper's
section 4.2, and `apply_split` has the default.
"""

import difflib
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from ppl_faraday._types import Ints, Mask
from ppl_faraday.catalog.citations import bibcodes_of
from ppl_faraday.catalog.covariates import numbers
from ppl_faraday.catalog.table import HEALD_2009, MAO_2010, Catalog
from ppl_faraday.errors import InputError, check_choice, check_count, check_number, warn_each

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
            if self.equals is not None:
                chosen &= _matches(catalog.column(self.column), self.equals)
            if self.min is not None or self.max is not None:
                found = numbers(catalog, self.column, "If it holds text, use `equals`.")
                warn_each(found.warnings, stacklevel=2)
                chosen &= _within(found.floats, self.min, self.max)
        return chosen


def _within(values: np.ndarray, low: float | None, high: float | None) -> Mask:
    return (values >= (-np.inf if low is None else low)) & (
        values <= (np.inf if high is None else high)
    )


def _matches(values: np.ndarray, wanted: Any) -> Mask:
    """The rows whose value is one of those `wanted`. Text matches as a pattern, in any case."""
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
            value = getattr(self, name)
            rules = tuple(value) if isinstance(value, list | tuple) else (value,)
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


_MAO = Rule(catalog=MAO_2010)
# The paper's two other wide-band lists, O'Sullivan's and Schnitzeler's, are not public.
_WIDE_BAND = Rule(catalog=(MAO_2010, HEALD_2009))
_AUTHORS = {MAO_2010: "Mao et al. 2010", HEALD_2009: "Heald et al. 2009"}

NAMED_SPLITS = {
    split.name: split
    for split in (
        Split(name="bandwidth", vip=(_WIDE_BAND,)),
        Split(name="polar-caps", vip=(_MAO,)),
        Split(name="polar-caps-only", vip=(_MAO,), use=(_MAO,)),
        Split(name="complement", vip=(Rule(catalog=HEALD_2009),)),
        Split(
            name="around-polar-caps",
            vip=(replace(_WIDE_BAND, abs_b_min=55),),
            use=(Rule(abs_b_min=45),),
        ),
        Split(name="all-vip", vip=(Rule(),)),
        Split(name="north-polar", vip=(replace(_MAO, b_min=0),)),
        Split(name="south-polar", vip=(replace(_MAO, b_max=0),)),
        Split(name="random", vip=(Rule(),), random_vip=10_000),
    )
}


def shuffled_rows(catalog: Catalog, seed: int) -> Ints:
    """A random order of the rows that depends on their contents, not on their order."""
    canonical = np.lexsort((catalog.rm_err, catalog.rm, catalog.b, catalog.l))
    return np.random.default_rng(seed).permutation(canonical)


def apply_split(
    catalog: Catalog, split: str | Split | None, seed: int = 0, trust: tuple[str, ...] = ()
) -> tuple[Catalog, str]:
    """The rows to fit, with `vip` set, and the name of the split.

    Without a split, a `vip` column decides; failing that, "polar-caps" if Mao's rows are
    present; failing that, no row is VIP. The catalogues in `trust` add to a split that is given,
    and replace that default rule.
    """
    if trust:
        catalog, name = apply_split(catalog, split or Split(name="trust"), seed)
        assert catalog.vip is not None
        vip = catalog.vip | np.any([_trusted(catalog, label) for label in trust], axis=0)
        return replace(catalog, vip=vip), name if split is None else f"{name} and trust"
    if split is None:
        if catalog.vip is not None:
            return catalog, "vip column"
        if not _MAO.select(catalog).any():
            return replace(catalog, vip=np.zeros(len(catalog), bool)), "none"
        split = "polar-caps"
    if isinstance(split, str):
        check_choice("split", split, NAMED_SPLITS)
        split = NAMED_SPLITS[split]
    catalog = catalog.without(~any_of(split.use, catalog), f"outside the split {split.name}")
    vip = any_of(split.vip, catalog)
    if split.vip and not vip.any():
        needs = " or ".join(str(rule) for rule in split.vip)
        for bibcode, authors in _AUTHORS.items():
            needs = needs.replace(repr(bibcode), f"{authors} ({bibcode})")
        raise InputError(
            f"the split {split.name!r} trusts no row: it needs rows with {needs}. "
            "Add that catalogue, or choose another split."
        )
    if not len(catalog):
        raise InputError(f"the split {split.name!r} uses no row. Check its `use` rules.")
    if split.random_vip is not None:
        if vip.sum() < split.random_vip:
            raise InputError(
                f"the split {split.name!r} draws {split.random_vip} trusted rows, but only "
                f"{vip.sum()} qualify. Set a smaller `random_vip` in a model file."
            )
        order = shuffled_rows(catalog, seed)
        vip[order[vip[order]][split.random_vip :]] = False
    return replace(catalog, vip=vip), split.name


def trust_warnings(
    catalog: Catalog, split: str | Split | None, trust: tuple[str, ...]
) -> list[str]:
    """A warning if `trust` has left Mao's rows untrusted in this result of `apply_split`."""
    assert catalog.vip is not None
    if split or not trust or catalog.vip[_MAO.select(catalog)].all():
        return []
    return [
        "with --trust, only the catalogues that you name are trusted, so Mao et al. 2010 no longer "
        "is. To trust it as well, add --split polar-caps."
    ]


def _trusted(catalog: Catalog, name: str) -> Mask:
    """The rows of the catalogue or file that one `--trust` names."""
    names = name, Path(name).name, *bibcodes_of(name)
    chosen = Rule(catalog=names).select(catalog)
    if not chosen.any():
        lost = catalog.dropped
        named = np.isin(lost["catalog"], names) | np.isin(lost["file"], names)
        if named.any():
            raise InputError(
                f"--trust {name} names only rows that were left out "
                f"({'; '.join(sorted(set(lost['reason'][named])))}). If they repeat another "
                "input, trust their catalogue by its name there, which `inspect` shows."
            )
        known = sorted({*catalog.catalog.tolist(), *catalog.file.tolist()})
        close = difflib.get_close_matches(name, known, n=8, cutoff=0)  # few, for a short message
        raise InputError(
            f"--trust {name} matches no catalogue or file. "
            f"The nearest names are {', '.join(close)}."
        )
    return chosen
