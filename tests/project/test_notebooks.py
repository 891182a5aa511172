"""The tutorials hold their output, and run at small size."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

ROOT = Path(__file__).parents[2]


def text(path):
    return (ROOT / path).read_text(encoding="utf-8")


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_tutorial_holds_the_output_of_one_whole_run(path):
    cells = [cell for cell in json.loads(text(path))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" or "traceback" in output for output in outputs)


@pytest.fixture
def catalog_file(small_truth, tmp_path):
    names = ("l", "b", "rm", "rm_err", "vip")
    table = Table({name: getattr(small_truth.catalog, name) for name in names})
    table["catalog"] = np.where(np.arange(len(table)) % 20, "wide", "2023MNRAS.519.5723O")
    table["fracpol"] = np.linspace(0.01, 0.2, len(table))
    table.write(tmp_path / "rm.fits")
    return str(tmp_path / "rm.fits")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "own_catalog", "figures"),
    [
        ("0_the_real_sky", True, 7),
        ("1_full_catalogue_fit", False, 4),
        ("2_mcmc_validation", False, 7),
        ("3_posterior_diagnostics", True, 3),
        ("4_population_with_redshifts", False, 5),
    ],
)
def test_notebook_runs(name, own_catalog, figures, catalog_file, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # compiling is most of these runs
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    book = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    (settings,) = (cell for cell in book.cells if "parameters" in cell.metadata.get("tags", []))
    settings.source += "\nSOURCES, NSIDE, LMAX, CHAINS, DRAWS, IN_FIELD = 400, 8, 4, 2, 40, 100"
    if own_catalog:
        settings.source = settings.source.replace("= []", f"= [{catalog_file!r}]")
    nbclient.execute(book, cwd=tmp_path, timeout=600)
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == figures
