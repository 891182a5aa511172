"""Fit a whole catalogue, and save the maps, the sources and the report.

python inference/full_catalogue.py OUTPUT [CATALOG...]

Without a catalogue, the paper's simulation is fitted.
"""

import sys
from pathlib import Path

import ppl_faraday as pf

MODEL = pf.Model()  # or pf.read_model(...) of a file in models/


def main(output: Path, paths: list[str], model: pf.Model = MODEL) -> None:
    catalog = pf.read_catalog(paths) if paths else pf.simulate().catalog
    result = pf.fit(catalog, model=model, progress=True)
    result.save(output)
    print(result)
    print(result.catalogs["catalog", "n_sources", "median_eta", "residual_width"])
    print(f"The figures are in {output / 'report.html'}")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
