"""The last section of every page: what to cite."""

from collections import Counter
from collections.abc import Iterable

from ppl_faraday._version import __version__
from ppl_faraday.catalog.citations import citation
from ppl_faraday.catalog.download import FILE_NAME
from ppl_faraday.report.page import Grid, Section
from ppl_faraday.results.fit import Fit

_COLUMNS = {
    "catalog": "catalogue",
    "reference": "published in",
    "bibcode": "name in the files",
    "n": "rows",
}


def citing(fits: Iterable[Fit], sample: Iterable[str] = ()) -> Section:
    """The method, and the catalogues of some fits and of a sample's rows."""
    rows, files, templates = Counter(map(str, sample)), set[str](), set[str]()
    for fit in fits:
        rows |= Counter({entry["catalog"]: entry["n_sources"] for entry in fit.summary["catalogs"]})
        files |= {entry["name"] for entry in fit.summary["inputs"]}
        templates |= {entry["name"] for entry in fit.summary.get("templates", [])}
    facts = {
        "Method": "Oppermann et al. 2015, A&A 575, A118",
        "Software": f"ppl_faraday {__version__}; see its CITATION.cff",
    }
    if any(name.startswith(FILE_NAME.partition("_ver")[0]) for name in files):
        facts["Compilation"] = "Van Eck et al. 2023, ApJS 267, 28"
    if templates:
        facts["Templates"] = f"the authors of {', '.join(sorted(templates))}"
    entries = [
        {"catalog": name, "reference": reference, "bibcode": name, "n": count}
        for name, count in sorted(rows.items(), key=lambda row: citation(row[0]).name)
        for reference in [citation(name).reference]
    ]
    text = "The measurements belong to the catalogues' authors. Please cite each one."
    return Section("What to cite", [text], facts, tables=[Grid(_COLUMNS, entries)])
