"""splits.html: the paper's Table 1, and its figures that compare splits."""

from collections.abc import Sequence

from astropy.table import Table

from ppl_faraday.report import methods, split_figures
from ppl_faraday.report.page import Grid, Picture, Section, citing, render

_COLUMNS = {
    "split": "split",
    "n_sources": "rows",
    "n_vip": "trusted",
    "eta_e": "ηₑ",
    "published_eta_e": "published ηₑ",
    "sigma_e": "σₑ (rad/m²)",
    "sigma_e_low": "68% from",
    "sigma_e_high": "to",
    "sigma_e_paper_density": "σₑ by the paper's density",
    "published_sigma_e": "published σₑ",
    "converged": "converged",
}
_INPUTS_DIFFER = (
    "The published values rest on 41,632 rows that are not all public, so expect the same "
    "pattern and not the same digits. The paper kept 729 of the 813 rows of Mao et al. 2010 and "
    "57 of the 133 of Heald et al. 2009, and does not say which. Its O'Sullivan and Schnitzeler "
    "lists were private, so here bandwidth, complement and around-polar-caps go without them."
)
_ESTIMATORS = (
    "By default σₑ maximises the trusted rows' likelihood given all other rows. The paper's "
    "density, with its sign corrected, has a term for the untrusted rows that biases σₑ low."
)


def splits_page(fits: split_figures.Fits, table: Table, skipped: Sequence[str]) -> str:
    """The comparison of fits under several splits, as HTML."""
    figures = [
        (
            "Sources",
            split_figures.split_sources(fits),
            "Each split's trusted and untrusted rows.",
        ),
        (
            "Maps",
            split_figures.split_maps(fits),
            "A map means nothing where its split has no rows.",
        ),
        ("Spectra and profiles", split_figures.split_spectra(fits), "Spectra and profiles."),
    ]
    if len(fits) > 1:
        figures += [
            ("Extragalactic parts", split_figures.split_scatter(fits), "Posterior means of φₑ."),
            (
                "Variance factors",
                split_figures.split_scatter(fits, "eta"),
                "The factors η of untrusted rows.",
            ),
        ]
    sections = [Section("Table 1", [_INPUTS_DIFFER, _ESTIMATORS], tables=[Grid(_COLUMNS, table)])]
    sections += [Section(t, pictures=[Picture(f, c, wide=True)]) for t, f, c in figures]
    sections += [methods.of_splits(fits), citing(fits.values())]
    alerts = [
        *skipped,
        *(
            f"the split {name} did not converge, so its σₑ is provisional. Raise --max-steps."
            for name in fits
            if not fits[name].converged
        ),
    ]
    return render("Comparison of splits", sections, alerts)
