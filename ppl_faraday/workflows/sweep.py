"""Fitting one catalogue under several splits: the paper's Table 1."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.rules import Split
from ppl_faraday.catalog.splits import NAMED_SPLITS
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike, atomic_path, writable_folder, write_text
from ppl_faraday.jobs import run_jobs
from ppl_faraday.models.settings import Model
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.folder import check_free, saved_fingerprint
from ppl_faraday.results.versions import FORMAT_VERSION
from ppl_faraday.workflows.fitting import fit_quietly
from ppl_faraday.workflows.plan import Plan, resolve_model
from ppl_faraday.workflows.progress import progress_bar
from ppl_faraday.workflows.result import load

#: η_e and σ_e in Table 1 of Oppermann et al. 2015. They are shown, and used for nothing else.
PUBLISHED = {
    "bandwidth": (1.57, 8.3),
    "polar-caps": (1.09, 6.9),
    "polar-caps-only": (1.12, 7.0),
    "complement": (7.86, 18.5),
    "around-polar-caps": (1.31, 7.5),
    "all-vip": (25.39, 33.3),
    "north-polar": (1.01, 6.6),
    "south-polar": (1.19, 7.2),
    "random": (18.45, 28.4),
}

_DENSITY = "paper-density/"


def fit_splits(
    catalog: CatalogLike,
    folder: PathLike,
    *,
    splits: Sequence[str | Split] | None = None,
    model: Model | PathLike | None = None,
    samples: int = 0,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Table:
    """Fit each split into a subfolder, and write table1.ecsv and splits.html beside them.

    The paper's model is also fitted with the paper's own density of σ_e, under paper-density/.
    Splits that are already finished with the same inputs and settings are not fitted again.

    Args:
        splits: by default the paper's nine, and the model's own if it defines one. Those of
            the nine for which the catalogue lacks the rows are then skipped, with a warning.
    """
    from ppl_faraday.report.splits_page import splits_page

    base, rows = resolve_model(model), read_catalog(catalog)
    own = [base.split] if isinstance(base.split, Split) else []
    plans, names, skipped = {}, [], []
    for split in splits or [*NAMED_SPLITS, *own]:
        name, variant = _folder_name(split), replace(base, split=split)
        if name in plans:
            raise InputError(f"two splits are named {name!r}. Rename one.")
        try:
            plans[name] = Plan.of(rows, variant, samples, seed)
        except InputError as error:
            if splits or split in own or split == "all-vip":
                raise
            skipped.append(f"skipped: {error}")
            continue
        names.append(name)
        if base.dispersion == "vip" and not base.multiscale:
            plans[_DENSITY + name] = replace(
                plans[name], model=replace(variant, dispersion="paper")
            )
    pending = [
        name
        for name, plan in plans.items()
        if overwrite or saved_fingerprint(Path(folder) / name) != plan.fingerprint
    ]
    folder = writable_folder(folder)
    for name in pending:
        check_free(folder / name, overwrite=overwrite)
    if (folder / "table1.ecsv").exists() and not overwrite:
        raise InputError(f"{folder} holds a finished sweep. Choose another, or pass --overwrite.")
    for message in skipped:
        warnings.warn(message, FaradayWarning, stacklevel=2)

    jobs = ((plans[name], threads) for name in pending)
    with progress_bar("splits", len(plans), progress, done=len(plans) - len(pending)) as bar:
        for index, result in run_jobs(fit_quietly, jobs, executor):
            result.save(folder / pending[index], overwrite=overwrite, report=False)
            bar.update()
    results = {name: load(folder / name) for name in plans}
    for name, result in results.items():
        if not result.converged:
            warnings.warn(f"the split {name} did not converge.", FaradayWarning, stacklevel=2)
    table = Table(
        rows=[_entry(results[name], results.get(_DENSITY + name), name) for name in names]
    )
    table.meta["format_version"] = FORMAT_VERSION
    write_text(
        folder / "splits.html", splits_page({name: results[name] for name in names}, table, skipped)
    )
    with atomic_path(folder / "table1.ecsv") as partial:
        table.write(partial, format="ascii.ecsv")
    return table


def _folder_name(split: str | Split) -> str:
    name = split if isinstance(split, str) else split.name
    if not name or not all(letter.isalnum() or letter in "-_ " for letter in name):
        raise InputError(f"the split name {name!r} names a folder: use letters, digits, - and _.")
    return name


def _entry(fit: Fit, other: Fit | None, name: str) -> dict[str, Any]:
    summary, density = fit.summary, (other or fit).sigma_e
    low, high = summary["sigma_e_interval"] or (np.nan, np.nan)
    named = summary["settings"]["model"]["split"] == name
    eta_e, sigma_e = PUBLISHED[name] if named else (np.nan, np.nan)
    return {
        "split": name,
        **{key: summary[key] for key in ("n_sources", "n_vip", "eta_e", "sigma_e")},
        "sigma_e_low": low,
        "sigma_e_high": high,
        "sigma_e_vip_only": summary["sigma_e_vip_only"] or np.nan,
        "published_eta_e": eta_e,
        "published_sigma_e": sigma_e,
        "converged": summary["converged"],
        "sigma_e_paper_density": np.nan if fit.model.multiscale else density,
    }
