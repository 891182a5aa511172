"""Fitting one catalogue under several splits: the paper's Table 1."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.api.fitting import engine_for, fit_quietly, plan_fit, resolve_model
from ppl_faraday.api.result import load
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.splits import NAMED_SPLITS, Split
from ppl_faraday.errors import FaradayWarning, InputError, warn_each
from ppl_faraday.files import FORMAT_VERSION, PathLike, atomic_path, write_text
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.jobs import progress_bar, run_jobs
from ppl_faraday.settings.model import Model
from ppl_faraday.storage.folder import check_free, claim_sweep_folder, saved_fingerprint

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
    As in the paper, it counts a source in two catalogues twice, whatever sky they cover.
    Splits that are already finished with the same inputs and settings are not fitted again.

    Args:
        splits: by default the paper's nine, and the model's own if it defines one. Those of
            the nine for which the catalogue lacks the rows are then skipped, with a warning.
    """
    from ppl_faraday.report.splits_page import splits_page

    base, rows = resolve_model(model), read_catalog(catalog)
    base = replace(Model(**vars(base)), count_twice=not base.multiscale)  # never a `DefaultModel`
    custom = [base.split] if isinstance(base.split, Split) else []
    plans, names, skipped = {}, [], []
    density_fits: dict[str, str] = {}  # for each split, its fit with the paper's density
    for split in splits or [*NAMED_SPLITS, *custom]:
        name, variant = _folder_name(split), replace(base, split=split)
        if name in plans:
            raise InputError(f"two splits are named {name!r}. Rename one.")
        try:
            plans[name] = plan_fit(rows, variant, samples, seed)
        except InputError as error:
            if splits or split in custom or split == "all-vip":
                raise
            skipped.append(f"skipped: {error}")
            continue
        names.append(name)
        if (other := engine_for(variant).with_papers_density(variant)) is not None:
            density_fits[name] = name if other == variant else _DENSITY + name
            plans[density_fits[name]] = replace(plans[name], model=other)
    with claim_sweep_folder(folder, inputs=[catalog, rows], overwrite=overwrite) as folder:
        pending = [
            name
            for name, plan in plans.items()
            if overwrite or saved_fingerprint(folder / name) != plan.fingerprint
        ]
        for name in pending:
            check_free(folder / name, overwrite=overwrite)
        warn_each(skipped, stacklevel=2)

        jobs = ((plans[name], threads) for name in pending)
        with progress_bar("splits", len(plans), progress, done=len(plans) - len(pending)) as bar:
            for index, result in run_jobs(fit_quietly, jobs, executor):
                result.save(folder / pending[index], overwrite=overwrite, report=False)
                bar.update()
        results = {name: load(folder / name) for name in plans}
        for name, result in results.items():
            if not result.converged:
                warnings.warn(
                    f"the split {name} did not converge, so its sigma_e is provisional. "
                    "Raise --max-steps.",
                    FaradayWarning,
                    stacklevel=2,
                )
        densities = {name: results[fitted].sigma_e for name, fitted in density_fits.items()}
        table = Table(
            rows=[_entry(results[name], name, densities.get(name, np.nan)) for name in names]
        )
        table.meta["format_version"] = FORMAT_VERSION
        write_text(
            folder / "splits.html",
            splits_page({name: results[name] for name in names}, table, skipped),
        )
        with atomic_path(folder / "table1.ecsv") as partial:
            table.write(partial, format="ascii.ecsv")
    return table


def _folder_name(split: str | Split) -> str:
    name = split if isinstance(split, str) else split.name
    if not name or not all(letter.isalnum() or letter in "-_ " for letter in name):
        raise InputError(f"the split name {name!r} names a folder: use letters, digits, - and _.")
    return name


def _entry(fit: Fit, name: str, sigma_e_paper_density: float) -> dict[str, Any]:
    """One split's row of the table."""
    summary = fit.summary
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
        "sigma_e_paper_density": sigma_e_paper_density,
    }
