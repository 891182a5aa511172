"""The nine splits of Oppermann et al. 2015, section 4.2, and the default rule."""

import difflib
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppl_faraday._checks import check_choice
from ppl_faraday._types import Ints, Mask
from ppl_faraday.catalog.citations import bibcodes_of
from ppl_faraday.catalog.rules import Rule, Split, any_of
from ppl_faraday.catalog.table import HEALD_2009, MAO_2010, Catalog
from ppl_faraday.errors import InputError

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
_SUGGESTED = 8  # names in a message, which has to stay short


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
        vip = catalog.vip | np.any([_trusted(catalog, own) for own in trust], axis=0)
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
            f"the split {split.name!r} selects no VIP row: it needs rows with {needs}. "
            "Add that catalogue, or choose another split."
        )
    if not len(catalog):
        raise InputError(f"the split {split.name!r} uses no row. Check its `use` rules.")
    if split.random_vip is not None:
        if vip.sum() < split.random_vip:
            raise InputError(
                f"the split {split.name!r} draws {split.random_vip} VIP rows, but only "
                f"{vip.sum()} qualify. Set a smaller `random_vip` in a model file."
            )
        order = shuffled_rows(catalog, seed)
        vip[order[vip[order]][split.random_vip :]] = False
    return replace(catalog, vip=vip), split.name


def _trusted(catalog: Catalog, name: str) -> Mask:
    chosen = Rule(catalog=(name, Path(name).name, *bibcodes_of(name))).select(catalog)
    if not chosen.any():
        known = sorted({*catalog.catalog.tolist(), *catalog.file.tolist()})
        close = difflib.get_close_matches(name, known, n=_SUGGESTED, cutoff=0)
        raise InputError(
            f"--trust {name} matches no catalogue or file. "
            f"The nearest names are {', '.join(close)}."
        )
    return chosen
